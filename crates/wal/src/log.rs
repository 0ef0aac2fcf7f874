//! Group commit, cleaning and recovery.

use skerry_router::GroupId;

use crate::frame::{Builder, Item, Reader, damaged};
use crate::index::Index;
use crate::{Fault, Frames, LogError, Record, Recovered};

/// The size that frames should keep within. redb rounds a row, with its own header, up to a power of
/// two, and holds several rows in memory at once.
pub const FRAME_BYTES: usize = (4 << 20) - 4096;

/// How the log keeps itself small.
#[derive(Clone, Copy, Debug)]
pub struct Cleaning {
    /// Records are copied forward once the log holds more than twice its live bytes plus this.
    pub slack_bytes: u64,
    /// A commit stops copying once it has copied this much more than twice its own records.
    pub step_bytes: u64,
    /// A commit stops deleting once it has freed this much more than twice its own records. redb
    /// reads each row that it deletes, so freeing a large trim at once would hold every group up.
    pub freed_bytes: u64,
    /// The most frames that one commit deletes. At least 2, or the log could never shrink.
    pub step_frames: u64,
    /// Copies that would take a frame past this size go into another.
    pub frame_bytes: u64,
}

impl Default for Cleaning {
    fn default() -> Self {
        Self {
            slack_bytes: 4 << 20,
            step_bytes: 64 << 10,
            freed_bytes: 512 << 10,
            step_frames: 512,
            frame_bytes: FRAME_BYTES as u64,
        }
    }
}

/// The records of all of a node's groups.
#[derive(Debug)]
pub struct Log<F> {
    frames: F,
    index: Index,
    builder: Builder,
    cleaning: Cleaning,
    failed: bool,
}

impl<F: Frames> Log<F> {
    /// Reads and checks every frame, and returns what they add up to.
    pub fn recover(frames: F) -> Result<(Self, Recovered), LogError> {
        let index = replay(&frames).map_err(|fault| error(&frames, fault))?;
        let recovered = index.recovered();
        let log = Self {
            frames,
            index,
            builder: Builder::default(),
            cleaning: Cleaning::default(),
            failed: false,
        };
        Ok((log, recovered))
    }

    /// Cleans by other limits than the default ones.
    #[must_use]
    pub fn with_cleaning(self, cleaning: Cleaning) -> Self {
        Self { cleaning, ..self }
    }

    /// Makes `records` durable, all or none, with one fsync. With no records it writes nothing.
    /// Copies that do not fit beside them take further frames, and an fsync for each.
    ///
    /// After an error the disk may or may not hold them, and every later commit fails too.
    pub fn commit(&mut self, records: &[(GroupId, Record)]) -> Result<(), LogError> {
        if self.failed {
            return Err(error(&self.frames, Fault::Failed));
        }
        if records.is_empty() {
            return Ok(());
        }

        let held_before = self.held_bytes();
        self.begin_frame(records.len());
        self.add(records, false);
        let cleaned = self.clean(self.held_bytes() - held_before);
        let written = cleaned.and_then(|()| self.write_frame());
        self.failed = written.is_err();
        written.map_err(|fault| error(&self.frames, fault))
    }

    /// The number of the newest frame, or 0 in a new log. It rises with each commit.
    pub fn last_frame(&self) -> u64 {
        self.index.window.newest
    }

    /// The size of all the frames that the log holds.
    pub fn held_bytes(&self) -> u64 {
        self.index.window.held_bytes
    }

    /// The size of the records that are still needed.
    pub fn live_bytes(&self) -> u64 {
        self.index.window.live_bytes
    }

    /// The store under the log.
    pub fn frames(&self) -> &F {
        &self.frames
    }

    /// Gives up the store under the log.
    pub fn into_frames(self) -> F {
        self.frames
    }

    fn begin_frame(&mut self, records: usize) {
        self.builder.begin();
        self.index.window.begin(self.last_frame() + 1, records);
    }

    fn write_frame(&mut self) -> Result<(), Fault> {
        let (number, oldest) = (self.last_frame(), self.index.window.oldest());
        let frame = self.builder.finish(number, oldest);
        self.frames.append(number, frame, oldest)
    }

    fn add(&mut self, records: &[(GroupId, Record)], carried: bool) {
        for &(group, ref record) in records {
            let item = Item {
                group,
                carried,
                record,
            };
            self.index.add(&item, || self.builder.push(&item));
        }
    }

    /// Drops the oldest frames. A dead one is free. One with live records goes only if the log is
    /// too large, since most records die by themselves if they are given time.
    fn clean(&mut self, fresh_bytes: u64) -> Result<(), Fault> {
        // Copying must outrun writing, or a long run of live frames would let the log grow.
        let mut budget = self.cleaning.step_bytes + 2 * fresh_bytes;
        let mut slack = self.cleaning.slack_bytes;
        let most_freed = self.cleaning.freed_bytes + 2 * fresh_bytes;
        let enough = self.held_bytes().saturating_sub(most_freed);

        for _ in 0..self.cleaning.step_frames {
            let Some(cost) = self.index.window.cost_of_evicting() else {
                break;
            };
            if cost > 0 {
                if budget == 0 || self.held_bytes() <= 2 * self.live_bytes() + slack {
                    break;
                }
                budget = budget.saturating_sub(cost);
                // Going well below the limit spares the next commits a deletion each.
                slack = self.cleaning.slack_bytes / 2;
                if self.builder.bytes() + cost > self.cleaning.frame_bytes {
                    self.write_frame()?;
                    self.begin_frame(0);
                }
            }
            let survivors = self.index.evict_oldest();
            self.add(&survivors, true);
            if self.held_bytes() <= enough {
                break;
            }
        }
        Ok(())
    }
}

fn replay(frames: &impl Frames) -> Result<Index, Fault> {
    let mut index = Index::default();
    let mut oldest_needed = 0;

    frames.scan(|number, frame| {
        let mut reader = Reader::new(number, frame)?;
        let newest = index.window.newest;
        if newest != 0 && number != newest + 1 {
            return Err(damaged(newest + 1, "is missing"));
        }

        oldest_needed = reader.oldest;
        index.window.begin(number, 0);
        while let Some((item, size)) = reader.next_item()? {
            index.add(&item.by_reference(), || size);
        }
        Ok(())
    })?;

    if index.window.oldest() != oldest_needed {
        return Err(damaged(oldest_needed, "should be the oldest, and is not"));
    }
    Ok(index)
}

fn error(frames: &impl Frames, fault: Fault) -> LogError {
    let file = frames.name();
    LogError { file, fault }
}
