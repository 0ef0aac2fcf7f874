//! The slow work that the machine hands to its driver.

mod question;
mod tally;
mod write;

use std::fmt;
use std::sync::Arc;

use skerry_command::{Outcome, Ticket};

use crate::buffer::Layer;
use crate::{Result, Store};

pub(crate) use question::{Question, hash};
pub(crate) use tally::{Sizing, Tally};
pub(crate) use write::{Part, Write, Written, directory_rows};

/// Slow work. The driver runs jobs one at a time, in order, and gives each result to
/// [`Machine::finish`](crate::Machine::finish).
pub struct Job(pub(crate) Work);

pub(crate) enum Work {
    Write(Box<Write>),
    Answer(Ticket, Box<Question>),
    /// Freeing a large buffer would hold up the thread that applies.
    Free(Vec<Arc<Layer>>),
}

/// The result of a job.
pub struct Done(pub(crate) Finished);

pub(crate) enum Finished {
    Written(Box<Written>),
    Answered(Ticket, Outcome),
    Freed,
}

impl Job {
    /// Does the work, on the machine's store.
    pub fn run(self, store: &impl Store) -> Result<Done> {
        Ok(Done(match self.0 {
            Work::Write(write) => Finished::Written(Box::new(write.run(store)?)),
            Work::Answer(ticket, question) => Finished::Answered(ticket, question.answer()?),
            Work::Free(layers) => {
                drop(layers);
                Finished::Freed
            }
        }))
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.0 {
            Work::Write(_) => "Job::Write",
            Work::Answer(..) => "Job::Answer",
            Work::Free(_) => "Job::Free",
        })
    }
}

impl fmt::Debug for Done {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.0 {
            Finished::Written(_) => "Done::Written",
            Finished::Answered(..) => "Done::Answered",
            Finished::Freed => "Done::Freed",
        })
    }
}
