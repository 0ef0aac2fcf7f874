use proptest::prelude::*;
use skerry_router::{Key, NamespaceId, Span, bucket, tag};

use crate::{HASHED, ORDERED, namespace, ordered, seeded, user_key};

#[test]
fn the_bucket_is_that_of_redis_cluster() {
    assert_eq!(bucket(b"123456789"), 12739);
    assert_eq!(bucket(b"user:{123456789}:name"), 12739);
    assert_eq!(bucket(b""), 0);
}

#[test]
fn a_tag_lies_between_the_first_opening_brace_and_the_next_closing_one() {
    for (key, expected) in [
        ("{a}", Some("a")),
        ("x{a}{b}", Some("a")),
        ("}{a}", Some("a")),
        ("x{{a}}", Some("{a")),
        ("x{}{b}", None),
        ("x{a", None),
        ("a}", None),
        ("", None),
    ] {
        assert_eq!(tag(key.as_bytes()), expected.map(str::as_bytes), "{key}");
    }
}

#[test]
fn a_storage_key_is_the_namespace_then_any_bucket_then_the_key() {
    let hashed = Key::new(HASHED, b"123456789");
    assert_eq!(hashed.as_bytes(), b"\0\0\0\x01\x31\xc3123456789");
    assert_eq!(ordered("k").as_bytes(), b"\0\0\0\x02k");
}

#[test]
fn a_key_in_the_wrong_bucket_or_cut_short_is_not_well_formed() {
    for bytes in [&b"\0\0\0\x01\0\x07k"[..], b"\0\0\0\x01\0", b"\0\0"] {
        assert!(!Key::from_bytes(bytes.into()).is_well_formed());
    }
}

#[test]
fn keys_are_inseparable_by_tag_if_hashed_and_by_all_up_to_the_tags_end_if_ordered() {
    let inseparable = |namespace, one: &str, other: &str| {
        Key::new(namespace, one.as_bytes())
            .is_inseparable_from(&Key::new(namespace, other.as_bytes()))
    };
    assert!(inseparable(HASHED, "a{t}1", "b{t}2"));
    assert!(!inseparable(HASHED, "a{t}", "a{u}"));
    assert!(inseparable(ORDERED, "a{t}1", "a{t}2"));
    assert!(!inseparable(ORDERED, "a{t}1", "b{t}2"));
    assert!(!inseparable(ORDERED, "a1", "a2"));
    assert!(inseparable(NamespaceId::DIRECTORY, "a", "b"));
    assert!(!Key::new(HASHED, b"k").is_inseparable_from(&ordered("k")));
}

#[test]
fn a_split_point_is_the_start_of_a_bucket_or_of_a_tags_keys() {
    let hashed = Key::new(HASHED, b"123456789");
    assert_eq!(hashed.split_point(), Key::bucket_start(HASHED, 12739));
    assert_eq!(ordered("a{t}1").split_point(), ordered("a{t}"));
    assert_eq!(ordered("plain").split_point(), ordered("plain"));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_storage_key_gives_back_what_it_was_made_from(space in namespace(), name in user_key()) {
        let key = Key::new(space, &name);
        prop_assert!(key.is_well_formed());
        prop_assert!(Span::of_namespace(space).contains(&key));
        prop_assert_eq!((key.namespace(), key.user_key()), (space, &name[..]));
        prop_assert_eq!(key.bucket(), space.is_hashed().then(|| bucket(&name)));
    }

    #[test]
    fn an_ordered_namespace_keeps_the_users_order(one in user_key(), other in user_key()) {
        let (low, high) = (Key::new(ORDERED, &one), Key::new(ORDERED, &other));
        prop_assert_eq!(low.cmp(&high), one.cmp(&other));
        prop_assert_eq!(low < high, low.successor() <= high);
    }

    #[test]
    fn any_bytes_have_a_split_point_at_or_before_them(
        bytes in prop::collection::vec(prop::sample::select(&b"\0\x01{}"[..]), 0..10),
    ) {
        let key = Key::from_bytes(bytes.into());
        let point = key.split_point();
        prop_assert!(point <= key);
        prop_assert_eq!(point.split_point(), point, "{:?}", key);
    }
}
