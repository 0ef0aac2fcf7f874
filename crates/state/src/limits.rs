//! The bounds on the state's memory, and on the work of one step.

use std::time::Duration;

use skerry_command::Level;

/// What bounds the state.
///
/// The fields from `retention` on decide what commands do, so they must be equal on every node.
/// A release may change one only for the groups of a new level.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The most memory for writes that are not yet in the store. A sync begins at half of it.
    pub buffer_bytes: usize,
    /// After making responses of this size, one call of the machine refuses further reads. Pages
    /// that wait to be read may hold as much.
    pub reply_bytes: usize,
    /// The largest payload of a snapshot's chunk.
    pub chunk_bytes: usize,
    /// A batch of at least this many bytes is spread over several threads, by group.
    pub parallel_bytes: Option<usize>,
    /// How many of a group's newest rows of history are found without a search.
    pub recent_rows: usize,
    /// The most buffered rows of history that are copied for one page, which then ends with them.
    pub copied_rows: usize,

    /// How long outcomes are remembered, and how far ahead a request's time may be.
    pub retention: Duration,
    /// The size of one group's remembered outcomes.
    pub session_bytes: usize,
    /// A slot whose writes and outcomes have grown to this size refuses its remaining writes. From
    /// level 2, a sixteenth of it does.
    pub slot_bytes: usize,
    /// From level 2, a slot whose outcomes have grown to this size refuses its remaining writes
    /// that return values.
    pub outcome_bytes: usize,
    /// The most rows that one page looks at.
    pub scan_rows: usize,
    /// The most expiring keys that one sweep looks at, and the most rows of history that a slot trims.
    pub sweep_rows: usize,
    /// How many of its latest deletions a group remembers for watchers.
    pub deletions: usize,
    /// How long a pin lasts if nobody lets it go.
    pub pin_lifetime: Duration,
    /// A group whose locks have this size takes no more. The largest transaction fits.
    pub lock_bytes: usize,
    /// How old a lock or a record is when the group's leader takes over from its coordinator.
    pub lock_patience: Duration,
    /// A row of history ends with the command that takes it to this size, and a page of changes with
    /// the row that does. Neither is cut within a command, since a place in the history is a
    /// command's time.
    pub history_row_bytes: usize,
}

impl Limits {
    /// The limit on one slot's writes and outcomes. Level 1's alone could fill a small node's buffers,
    /// and a few slots under way must fit between a disk's mark and its floor.
    pub(crate) fn slot_bytes_at(&self, level: Level) -> usize {
        match level {
            Level::ONE => self.slot_bytes,
            _ => self.slot_bytes.div_ceil(16),
        }
    }

    /// The limits of a node whose buffers may take so many bytes in all.
    pub fn for_memory(bytes: u64) -> Self {
        let share = |divisor: u64| usize::try_from(bytes / divisor).unwrap_or(usize::MAX);
        Self {
            buffer_bytes: share(4),
            reply_bytes: share(32),
            chunk_bytes: 1 << 20,
            parallel_bytes: None,
            recent_rows: 32,
            copied_rows: 4_096,
            retention: Duration::from_secs(10 * 60),
            session_bytes: 16 << 20,
            slot_bytes: 32 << 20,
            outcome_bytes: 1 << 20,
            scan_rows: 20_000,
            sweep_rows: 2_000,
            deletions: 256,
            pin_lifetime: Duration::from_secs(60 * 60),
            lock_bytes: 48 << 20,
            lock_patience: Duration::from_millis(750),
            history_row_bytes: 256 << 10,
        }
    }
}
