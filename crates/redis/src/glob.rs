//! Redis's patterns. Every way of matching is followed at once, one bit for each position in the
//! pattern, so nothing backtracks and the time is linear in the key.

use std::ops::RangeInclusive;

use crate::reply::Reply;

const PATTERN_BYTES: usize = 8 << 10;
const BYTE_VALUES: usize = 256;

pub(crate) struct Glob {
    /// What every match begins with.
    pub prefix: Vec<u8>,
    /// For each byte, the positions that it leads to from the one before.
    steps: Vec<Vec<u64>>,
    /// The positions at which a star takes any byte.
    stars: Vec<u64>,
    /// The position after the whole pattern.
    end: usize,
}

impl Glob {
    pub fn new(mut pattern: &[u8]) -> Result<Self, Reply> {
        if pattern.len() > PATTERN_BYTES {
            return Err(Reply::error(format_args!(
                "the pattern is {} bytes, past the limit of 8 KiB; use a shorter one",
                pattern.len()
            )));
        }
        let none = vec![0; pattern.len() / 64 + 1];
        let mut glob = Self {
            prefix: Vec::new(),
            steps: vec![none.clone(); BYTE_VALUES],
            stars: none,
            end: 0,
        };

        let mut is_literal = true;
        while let Some(&byte) = pattern.split_off_first() {
            is_literal &= !matches!(byte, b'*' | b'?' | b'[');
            match byte {
                b'*' => set(&mut glob.stars, glob.end),
                b'?' => glob.push(|_| true),
                b'[' => {
                    let (negated, ranges) = class(&mut pattern);
                    glob.push(|byte| ranges.iter().any(|range| range.contains(&byte)) != negated);
                }
                _ => {
                    let escaped = (byte == b'\\').then(|| pattern.split_off_first());
                    let literal = escaped.flatten().map_or(byte, |&escaped| escaped);
                    glob.prefix.extend(is_literal.then_some(literal));
                    glob.push(|byte| byte == literal);
                }
            }
        }
        Ok(glob)
    }

    fn push(&mut self, takes: impl Fn(u8) -> bool) {
        self.end += 1;
        for byte in (0..=u8::MAX).filter(|&byte| takes(byte)) {
            set(&mut self.steps[usize::from(byte)], self.end);
        }
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let mut reached = vec![0_u64; self.stars.len()];
        set(&mut reached, 0);

        for &byte in text {
            let mut carry = 0;
            let masks = self.steps[usize::from(byte)].iter().zip(&self.stars);
            for (word, (steps, stars)) in reached.iter_mut().zip(masks) {
                (*word, carry) = ((*word << 1 | carry) & steps | *word & stars, *word >> 63);
            }
        }
        reached[self.end / 64] >> (self.end % 64) & 1 == 1
    }
}

fn set(positions: &mut [u64], position: usize) {
    positions[position / 64] |= 1 << (position % 64);
}

/// Reads what follows a `[`: whether it is negated, and its bytes. It may be left unclosed.
fn class(pattern: &mut &[u8]) -> (bool, Vec<RangeInclusive<u8>>) {
    let negated = pattern.first() == Some(&b'^');
    *pattern = &pattern[usize::from(negated)..];

    let mut ranges = Vec::new();
    loop {
        let (range, length) = match **pattern {
            [] => return (negated, ranges),
            [b']', ..] => {
                *pattern = &pattern[1..];
                return (negated, ranges);
            }
            [b'\\', byte, ..] => (byte..=byte, 2),
            [from, b'-', to, ..] => (from.min(to)..=from.max(to), 3),
            [byte, ..] => (byte..=byte, 1),
        };
        ranges.push(range);
        *pattern = &pattern[length..];
    }
}
