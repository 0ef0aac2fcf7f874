//! One machine's clocks, which drift, and of which the wall clock also jumps.

use skerry_command::Timestamp;
use skerry_engine::Now;
use skerry_paxos::Time;

/// What an honest wall clock shows when a simulation begins.
pub const EPOCH: u64 = 1_800_000_000_000_000;
const MILLION: u64 = 1_000_000;

#[derive(Clone, Debug)]
pub struct Clock {
    /// The true time at which the rate last changed, and the monotonic reading then.
    anchor: (u64, u64),
    /// Microseconds shown for each true second.
    rate: u64,
    /// The wall clock's reading, less the monotonic one's.
    offset: u64,
}

impl Clock {
    /// An honest clock, at true time `now`.
    pub fn new(now: u64) -> Self {
        Self {
            anchor: (now, 0),
            rate: MILLION,
            offset: EPOCH + now,
        }
    }

    pub fn read(&self, now: u64) -> Now {
        let monotonic = self.anchor.1 + (now - self.anchor.0) * self.rate / MILLION;
        Now {
            monotonic: Time(monotonic),
            wall: Timestamp(self.offset + monotonic),
        }
    }

    /// The true time at which the monotonic clock will have reached `time`.
    pub fn when(&self, time: Time) -> u64 {
        let ahead = time.0.saturating_sub(self.anchor.1);
        let wait = ahead.saturating_mul(MILLION).div_ceil(self.rate);
        self.anchor.0.saturating_add(wait)
    }

    /// A new process counts its monotonic time from zero.
    pub fn restart(&mut self, now: u64) {
        self.offset = self.read(now).wall.0;
        self.anchor = (now, 0);
    }

    pub fn drift(&mut self, now: u64, parts_per_million: i64) {
        self.anchor = (now, self.read(now).monotonic.0);
        self.rate = MILLION.saturating_add_signed(parts_per_million).max(1);
    }

    pub fn jump(&mut self, micros: i64) {
        self.offset = self.offset.saturating_add_signed(micros);
    }
}
