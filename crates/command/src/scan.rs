//! Turns a user's bounds into the narrowest span that holds every key within them.

use bytes::Bytes;
use skerry_router::{Key, NamespaceId, Span, tag};

use crate::Scan;

impl Scan {
    /// The page size that [`Scan::new`] asks for.
    pub const DEFAULT_LIMIT: u32 = 1_000;

    /// The first page of the keys that begin with `prefix`, from `from` up to but not including
    /// `to`. If no key can match, the span is empty and the page will be too.
    pub fn new(namespace: NamespaceId, prefix: &[u8], from: &[u8], to: Option<&[u8]>) -> Self {
        Self {
            span: narrowest_span(namespace, prefix, from, to),
            prefix: Bytes::copy_from_slice(prefix),
            from: Bytes::copy_from_slice(from),
            to: to.map(Bytes::copy_from_slice),
            limit: Self::DEFAULT_LIMIT,
            keys_only: false,
            count_only: false,
            pin: None,
        }
    }

    /// The first page of every key in a span.
    pub fn of_span(span: Span) -> Self {
        let whole = Self::new(span.namespace(), b"", b"", None);
        Self { span, ..whole }
    }

    /// The page that holds one key, if it exists.
    pub fn of_key(key: Key) -> Self {
        let end = key.successor();
        Self::of_span(Span { start: key, end })
    }

    /// The only key in its span, if there is room for just one.
    pub fn only_key(&self) -> Option<&Key> {
        let Span { start, end } = &self.span;
        (end.as_bytes().strip_suffix(&[0]) == Some(start.as_bytes())).then_some(start)
    }

    /// Whether a user's key is within the prefix and the bounds.
    pub fn matches(&self, user_key: &[u8]) -> bool {
        user_key.starts_with(&self.prefix)
            && *self.from <= *user_key
            && self.to.as_deref().is_none_or(|to| user_key < to)
    }
}

fn narrowest_span(namespace: NamespaceId, prefix: &[u8], from: &[u8], to: Option<&[u8]>) -> Span {
    let whole = Span::of_namespace(namespace);

    // What every matching storage key has before the user's key.
    let lead = if namespace.is_hashed() {
        let shared = to.map_or(&[][..], |to| common_prefix(from, to));
        let tagged = [prefix, shared].into_iter().find(|key| tag(key).is_some());
        match tagged {
            Some(key) => Key::bucket_start(namespace, skerry_router::bucket(key)),
            None => return whole,
        }
    } else {
        whole.start
    };
    let within = |key: &[u8]| Key::from_bytes([lead.as_bytes(), key].concat().into());

    let start = within(prefix.max(from));
    let bounds = [past_prefix(&within(prefix)), to.map(within)];
    let end = bounds.into_iter().flatten().fold(whole.end, Key::min);
    Span {
        end: end.max(start.clone()),
        start,
    }
}

fn common_prefix<'a>(one: &'a [u8], other: &[u8]) -> &'a [u8] {
    let pairs = one.iter().zip(other);
    &one[..pairs.take_while(|(left, right)| left == right).count()]
}

/// The first boundary after every key that begins with `prefix`.
fn past_prefix(prefix: &Key) -> Option<Key> {
    let bytes = prefix.as_bytes();
    let last = bytes.iter().rposition(|&byte| byte < u8::MAX)?;
    let past = [&bytes[..last], &[bytes[last] + 1]].concat();
    Some(Key::from_bytes(past.into()))
}
