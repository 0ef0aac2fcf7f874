//! The keys and values of a run. Both are computed from a key's index, so a read can be checked
//! with no record of what was written.

use bytes::Bytes;

/// Every key is this long.
pub const KEY_BYTES: usize = 16;
/// How many keys a run can name.
pub const MOST_KEYS: u64 = 1 << 28;
/// How many neighbouring keys share a tag, in a tagged dataset.
pub const KEYS_IN_A_TAG: u64 = 256;
/// How much of a tagged key its neighbours share.
pub const TAGGED_PREFIX_BYTES: usize = KEY_BYTES - 2;

/// What each account is loaded with.
pub const OPENING_BALANCE: i64 = 1_000;

/// A key.
pub type Key = [u8; KEY_BYTES];

const PREFIX_BYTES: usize = 7;
const VALUES_OF_A_KEY: usize = 4;
const OFFSETS: usize = 4 << 20;

/// The keys and values of one run.
#[derive(Clone)]
pub struct Dataset {
    /// Random, to keep clear of users' keys and of other runs.
    prefix: [u8; PREFIX_BYTES],
    tagged: bool,
    value_size: usize,
    /// What every key is loaded with, if they are accounts.
    balance: Option<Bytes>,
    /// Random bytes, of which each value is a slice.
    noise: Bytes,
}

impl Dataset {
    /// In a `tagged` dataset neighbours share a tag, so a hashed namespace scans them in order.
    pub fn new(value_size: usize, tagged: bool) -> Self {
        let mut prefix = [b'~'; PREFIX_BYTES];
        prefix[1..].fill_with(|| fastrand::alphanumeric() as u8);

        let mut noise = vec![0; OFFSETS + VALUES_OF_A_KEY * value_size];
        fastrand::Rng::new().fill(&mut noise);

        Self {
            prefix,
            tagged,
            value_size,
            balance: None,
            noise: noise.into(),
        }
    }

    /// Keys that hold balances.
    pub fn of_accounts(tagged: bool) -> Self {
        Self {
            balance: Some(OPENING_BALANCE.to_string().into()),
            ..Self::new(0, tagged)
        }
    }

    /// What the key at `index` is loaded with.
    pub fn first_value(&self, index: u64) -> Bytes {
        (self.balance.clone()).unwrap_or_else(|| self.value(index, 0))
    }

    /// What every key begins with.
    pub fn prefix(&self) -> String {
        String::from_utf8_lossy(&self.prefix).into_owned()
    }

    /// The key at `index`. Keys sort as their indexes do.
    pub fn key(&self, index: u64) -> Key {
        let (open, close) = if self.tagged {
            (b'{', b'}')
        } else {
            (b':', b':')
        };
        let digit = |place: u32| b"0123456789abcdef"[(index >> (4 * place)) as usize % 16];

        let mut key = [0; KEY_BYTES];
        key[..PREFIX_BYTES].copy_from_slice(&self.prefix);
        key[PREFIX_BYTES] = open;
        key[PREFIX_BYTES + 1..][..5].copy_from_slice(&[6, 5, 4, 3, 2].map(digit));
        key[TAGGED_PREFIX_BYTES - 1..].copy_from_slice(&[close, digit(1), digit(0)]);
        key
    }

    /// One of the few values that the key at `index` may hold, picked by `choice`.
    pub fn value(&self, index: u64, choice: usize) -> Bytes {
        let start = self.offset(index, choice % VALUES_OF_A_KEY);
        self.noise.slice(start..start + self.value_size)
    }

    /// Whether this run could have written `value` to the key at `index`.
    pub fn is_value_of(&self, index: u64, value: &[u8]) -> bool {
        (0..VALUES_OF_A_KEY)
            .any(|choice| self.noise[self.offset(index, choice)..][..self.value_size] == *value)
    }

    fn offset(&self, index: u64, choice: usize) -> usize {
        let scattered = index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        scattered as usize % OFFSETS + choice * self.value_size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_indexes_and_neighbours_share_a_tag() {
        let dataset = Dataset::new(8, true);
        let keys = [0, 9, 10, 255, 256, 70_000, MOST_KEYS - 1].map(|index| dataset.key(index));

        assert!(keys.is_sorted_by(|earlier, later| earlier < later));
        assert!(keys[3].ends_with(b"{00000}ff"));
        assert!(keys[4].ends_with(b"{00001}00"));
    }

    #[test]
    fn only_a_keys_own_whole_values_pass_the_check() {
        let dataset = Dataset::new(256, false);

        assert!((0..9).all(|choice| dataset.is_value_of(7, &dataset.value(7, choice))));
        assert!(!dataset.is_value_of(7, &dataset.value(8, 0)));
        assert!(!dataset.is_value_of(7, &dataset.value(7, 0)[..255]));
    }
}
