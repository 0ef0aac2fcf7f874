//! Damaged and made-up input is refused, and never panics.

use bytes::Bytes;
use fastrand::Rng;
use skerry_command::history::{HistorySetting, ReadChanges, Retention};
use skerry_command::{Action, Control, Expiry, Outcome, Timestamp, Verb};
use skerry_router::GroupId;
use skerry_state::{Command, Limits, MemoryStore, Receiver, SlotBatch, SlotWriter};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::node::*;

fn sender(chunk_bytes: usize) -> Node {
    let mut node = Node::with(Limits {
        chunk_bytes,
        ..limits()
    });
    let retention = Some(Retention {
        seconds: 60,
        bytes: 1 << 20,
    });
    node.control(Control::SetHistory(HistorySetting {
        revision: 1,
        retention,
    }));
    for (sequence, name) in (0..).zip(["a", "b", "c"]) {
        let put = one(name, set(name, Expiry::After(SECOND)));
        node.submit(PARENT, id(1, sequence, START), put).unwrap();
    }
    node
}

/// How many events a node has from after history was turned on.
fn count_events(node: &mut Node, group: GroupId) -> usize {
    let mut read = |after: Option<Timestamp>| {
        let (keys, wait_after) = (everything(), None);
        let read = ReadChanges {
            keys,
            after,
            wait_after,
        };
        match node.read(group, Action::Changes(Box::new(read))) {
            Ok(Outcome::Changes(page)) => Some(page),
            _ => None,
        }
    };
    let floor = read(None).and_then(|page| page.floor);
    read(floor.map(|it| it.began)).map_or(0, |page| page.events.len())
}

fn is_staged(chunks: &[Bytes]) -> bool {
    let mut receiver = Receiver::new(&MemoryStore::new()).unwrap();
    chunks.iter().all(|chunk| receiver.push(chunk).is_ok()) && receiver.finish().is_ok()
}

fn mutated(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let index = random.usize(..bytes.len());
    match random.u8(..3) {
        0 => bytes.truncate(index),
        1 => bytes.insert(index, random.u8(..)),
        _ => bytes[index] ^= random.u8(1..),
    }
    bytes
}

#[test]
fn a_changed_lost_or_repeated_chunk_is_refused() {
    let whole = sender(50).chunks(PARENT);
    assert!(is_staged(&whole));

    let mut random = Rng::with_seed(1);
    for _ in 0..1_000 {
        let mut chunks = whole.clone();
        let index = random.usize(..chunks.len());
        match random.u8(..4) {
            0 => drop(chunks.remove(index)),
            1 => chunks.insert(index, whole[index].clone()),
            _ => chunks[index] = mutated(&whole[index], &mut random).into(),
        }
        assert!(!is_staged(&chunks));
    }
}

#[test]
fn a_bad_snapshot_with_a_good_checksum_is_refused_or_installs_cleanly() {
    let whole = sender(1 << 20).chunks(PARENT).remove(0);
    let mut random = Rng::with_seed(2);
    let (mut refused, mut with_history) = (0, 0);
    for _ in 0..3_000 {
        let mut chunk = mutated(&whole[..whole.len() - 9], &mut random);
        chunk.push(1);
        chunk.extend(xxh3_64_with_seed(&chunk, 0).to_be_bytes());

        let chunks = [chunk.into()];
        if is_staged(&chunks) {
            let mut node = Node::empty();
            node.install(&chunks);
            node.settle();
            let groups = node.crash().groups;
            assert_eq!(groups.len(), 1);
            with_history += usize::from(count_events(&mut node, groups[0].route.group) == 3);
        } else {
            refused += 1;
        }
    }
    assert!((1_500..3_000).contains(&refused), "{refused}");
    assert!(with_history > 0);
}

#[test]
fn a_slot_decodes_to_what_was_written_and_garbage_never_panics() {
    let commands = vec![
        Command {
            id: id(1, 2, START),
            action: put("a", "value"),
        },
        Command {
            id: None,
            action: one("b", add(-1)),
        },
    ];
    let mut writer = SlotWriter::default();
    commands.iter().for_each(|command| writer.push(command));
    let bytes = writer.finish(START);
    let batch = SlotBatch {
        stamp: START,
        commands,
    };
    assert_eq!(SlotBatch::decode(&bytes).unwrap(), batch);

    let mut random = Rng::with_seed(3);
    for _ in 0..5_000 {
        let decoded = SlotBatch::decode(&mutated(&bytes, &mut random));
        assert_ne!(decoded.ok().as_ref(), Some(&batch));
    }
}

#[test]
fn any_text_is_a_float_or_is_refused() {
    let mut node = Node::new();
    let mut random = Rng::with_seed(4);
    for _ in 0..5_000 {
        let symbols = (0..random.usize(..9)).map(|_| *random.choice(b"0019.+-exXpfin ").unwrap());
        node.answer(
            "a",
            Verb::IncrementFloat {
                by: symbols.collect(),
            },
        );
        node.answer("a", Verb::Delete { check: None });
    }
    assert_eq!(node.get(PARENT, "a"), None);
}
