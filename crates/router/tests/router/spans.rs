use proptest::prelude::*;
use skerry_router::{BUCKETS, Key, NamespaceId, Span};

use crate::{HASHED, ORDERED, namespace, ordered, seeded, user_key};

fn span(start: &str, end: &str) -> Span {
    Span {
        start: ordered(start),
        end: ordered(end),
    }
}

#[test]
fn a_partition_tiles_its_namespace_with_spans_that_splits_could_have_made() {
    for namespace in [HASHED, ORDERED] {
        for count in [1, 2, 3, 16, 1000, BUCKETS] {
            let spans = Span::partition(namespace, count);
            assert_eq!(spans.len(), usize::from(count));

            let mut rest = Span::of_namespace(namespace);
            for pair in spans.windows(2) {
                let (left, right) = rest.split(&pair[1].start).unwrap();
                assert_eq!(left, pair[0]);
                rest = right;
            }
            assert_eq!(spans.last(), Some(&rest));
        }
    }
}

#[test]
fn a_hashed_partition_shares_the_buckets_evenly() {
    for span in Span::partition(HASHED, 1000) {
        let buckets = span.end.bucket().unwrap_or(BUCKETS) - span.start.bucket().unwrap_or(0);
        assert!(matches!(buckets, 16 | 17), "{span:?}");
    }
}

#[test]
fn a_span_splits_only_strictly_inside_and_outside_any_tag() {
    let whole = span("b", "m");
    let halves = (span("b", "f{t}"), span("f{t}", "m"));
    assert_eq!(whole.split(&ordered("f{t}")), Some(halves));
    for at in ["a", "b", "m", "z", "f{t}1"] {
        assert_eq!(whole.split(&ordered(at)), None, "{at}");
    }
}

#[test]
fn a_hashed_span_splits_only_between_buckets_and_the_directory_never() {
    let whole = Span::of_namespace(HASHED);
    assert!(whole.split(&Key::bucket_start(HASHED, 1)).is_some());
    assert_eq!(whole.split(&Key::new(HASHED, b"k")), None);
    assert_eq!(whole.split(&Key::bucket_start(HASHED, 0)), None);
    assert_eq!(whole.split(&Key::bucket_start(HASHED, BUCKETS)), None);

    let row = Key::new(NamespaceId::DIRECTORY, b"k");
    assert_eq!(Span::of_namespace(NamespaceId::DIRECTORY).split(&row), None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_split_parts_inseparable_keys(
        space in namespace(),
        stem in user_key(),
        endings in [user_key(), user_key(), user_key()],
    ) {
        let [one, other, at] = endings.map(|end| Key::new(space, &[&stem[..], &end].concat()));
        for at in [at.split_point(), at] {
            if let Some((left, right)) = Span::of_namespace(space).split(&at) {
                prop_assert_ne!(left.contains(&one), right.contains(&one));
                let is_parted = left.contains(&one) != left.contains(&other);
                prop_assert!(!(is_parted && one.is_inseparable_from(&other)));
            }
        }
    }

    #[test]
    fn spans_behave_as_sets_of_keys(bounds in [0..8_u8, 0..8, 0..8, 0..8]) {
        let key = |byte: u8| Key::new(ORDERED, &[byte]);
        let keys = |span: &Span| (0..8).fold(0_u8, |set, byte| {
            set | u8::from(span.contains(&key(byte))) << byte
        });
        let [one, other] = [0, 2].map(|at| Span { start: key(bounds[at]), end: key(bounds[at + 1]) });

        let both = keys(&one) & keys(&other);
        prop_assert_eq!(one.is_empty(), keys(&one) == 0);
        prop_assert_eq!(one.overlaps(&other), both != 0);
        prop_assert_eq!(one.intersection(&other).map_or(0, |span| keys(&span)), both);
        prop_assert!(other.is_empty() || one.covers(&other) == (both == keys(&other)));
    }
}
