//! Validation, sizes and the spans of scans.

#![cfg(test)]

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skerry_command::{
    Action, Expiry, Invalid, Mode, Operation, Request, Scan, Transaction, Verb, limits,
};
use skerry_router::{Key, NamespaceId, Span};

const HASHED: NamespaceId = NamespaceId::DEFAULT;

fn put(key: &[u8], length: usize) -> Operation {
    Operation {
        key: Key::new(HASHED, key),
        verb: Verb::Put {
            value: vec![0; length].into(),
            expiry: Expiry::Never,
            check: None,
        },
    }
}

fn together(then: Vec<Operation>) -> Action {
    Action::Transaction(Box::new(Transaction {
        then,
        ..Transaction::default()
    }))
}

#[test]
fn each_limit_admits_its_own_size_and_names_one_more() {
    let key = [b'k'; limits::KEY_BYTES + 1];
    let one = |key, length| Action::One(put(key, length)).validate();
    assert_eq!(one(&key[1..], limits::VALUE_BYTES), Ok(()));
    assert_eq!(one(&key, 0), Err(Invalid::KeyTooLarge(8193)));
    assert_eq!(
        one(b"", limits::VALUE_BYTES + 1),
        Err(Invalid::ValueTooLarge(4_194_305))
    );

    let many = |count, length| together(vec![put(b"k", length); count]).validate();
    assert_eq!(many(32_000, 0), Ok(()));
    assert_eq!(
        many(32_001, 0),
        Err(Invalid::TooManyOperations(32_001, 32_000))
    );
    let own = |count| together(vec![put(b"k", 0); count]).validate_for_application();
    assert_eq!(own(1_000), Ok(()));
    assert_eq!(own(1_001), Err(Invalid::TooManyOperations(1_001, 1_000)));
    assert_eq!(many(0, 0), Err(Invalid::EmptyTransaction));
    assert!(matches!(many(3, 3 << 20), Err(Invalid::RequestTooLarge(_))));
}

#[test]
fn keys_of_different_tags_are_refused_at_level_one_in_a_line_that_names_the_remedy() {
    let of = |one, other| Transaction {
        then: vec![put(one, 0), put(other, 0)],
        ..Transaction::default()
    };
    assert_eq!(of(b"{a}1", b"2{a}").validate_one_tag(), Ok(()));
    assert_eq!(together(of(b"{a}\n", b"{b}").then).validate(), Ok(()));
    let error = of(b"{a}\n", b"{b}").validate_one_tag().unwrap_err();
    assert!(error.to_string().contains("finalize") && !error.to_string().contains('\n'));
}

#[test]
fn a_transaction_keeps_to_one_namespace_and_an_operation_to_one_tag() {
    let elsewhere = Operation {
        key: Key::new(NamespaceId(3), b"a"),
        ..put(b"a", 0)
    };
    let both = together(vec![put(b"a", 0), elsewhere]).validate();
    assert!(matches!(both, Err(Invalid::TwoNamespaces(..))));

    let verb = Verb::Rename {
        to: Key::new(HASHED, b"b"),
        replace: true,
    };
    let rename = Action::One(Operation {
        verb,
        ..put(b"a", 0)
    });
    assert!(matches!(rename.validate(), Err(Invalid::Separable(..))));
}

#[test]
fn a_write_sent_as_a_read_or_to_the_wrong_bucket_is_refused() {
    let action = Action::One(put(b"k", 0));
    assert_eq!(
        Request {
            mode: Mode::Stale,
            action
        }
        .validate(),
        Err(Invalid::WriteAsRead)
    );

    let key = Key::from_bytes(vec![0, 0, 0, 1, 0, 0, b'k'].into());
    let action = Action::One(Operation {
        key,
        verb: Verb::Get,
    });
    assert_eq!(action.validate(), Err(Invalid::MalformedKey));
}

#[test]
fn a_prefix_with_a_whole_tag_is_scanned_in_one_bucket() {
    let span = Scan::new(HASHED, b"user{7}", b"", None).span;
    assert_eq!(span.start.bucket(), span.end.bucket());
    assert_eq!(
        Scan::new(HASHED, b"user{7", b"", None).span,
        Span::of_namespace(HASHED)
    );
}

fn text(longest: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&b"{}a\xff"[..]), 0..=longest)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_scans_span_is_valid_and_holds_every_matching_key(
        namespace in 1..3_u32,
        (prefix, rest) in (text(4), text(3)),
        (from, to) in (text(4), prop::option::of(text(4))),
    ) {
        let namespace = NamespaceId(namespace);
        let scan = Scan::new(namespace, &prefix, &from, to.as_deref());
        for key in [[&prefix[..], &rest].concat(), [&from[..], &rest].concat()] {
            let inside = scan.span.contains(&Key::new(namespace, &key));
            prop_assert!(inside == scan.matches(&key) || (inside && namespace.is_hashed()));
        }
        prop_assert_eq!(Action::Scan(Box::new(scan)).validate(), Ok(()));
    }

    #[test]
    fn any_bytes_that_decode_can_be_validated_and_sized(bytes in vec(0..6_u8, 0..40)) {
        if let Ok(request) = postcard::from_bytes::<Request>(&bytes)
            && request.validate().is_ok()
        {
            prop_assert!(request.size() >= postcard::to_stdvec(&request).unwrap().len());
        }
    }
}
