//! The slow work that the machine hands to its driver.

mod question;
mod tally;
mod write;

use std::fmt;
use std::sync::Arc;

use skerry_command::{Response, Ticket};

use crate::layer::Layer;
use crate::{Result, Store};

pub(crate) use question::{Answer, ChangesRead, PageRead, Question, hash, page_charge};
pub(crate) use tally::{Sizing, Tally};
pub(crate) use write::{Part, Write, Written, directory_rows};

/// Slow work. The driver gives each result to [`Machine::finish`](crate::Machine::finish).
pub struct Job(pub(crate) Work);

/// The jobs of one lane run one at a time, in order. Lanes need not wait for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Writes of the store.
    Store,
    /// Pages of scans and of changes, each of which is bounded.
    Scan,
    /// Reads of a whole group.
    Walk,
}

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
    /// A question's answer, unless that has been taken, and what the question was charged.
    Answered(Option<(Ticket, Answer)>, usize),
    Freed,
}

impl Job {
    /// Where it runs.
    pub fn lane(&self) -> Lane {
        match &self.0 {
            Work::Write(_) | Work::Free(_) => Lane::Store,
            Work::Answer(_, question) => match **question {
                Question::Page(_) | Question::Changes(_) => Lane::Scan,
                Question::Hash(_) | Question::Midpoint(..) => Lane::Walk,
            },
        }
    }

    /// Does the work, on the machine's store.
    pub fn run(self, store: &impl Store) -> Result<Done> {
        Ok(Done(match self.0 {
            Work::Write(write) => Finished::Written(Box::new(write.run(store)?)),
            Work::Answer(ticket, question) => {
                let charge = question.charge();
                Finished::Answered(Some((ticket, question.answer()?)), charge)
            }
            Work::Free(layers) => {
                drop(layers);
                Finished::Freed
            }
        }))
    }
}

impl Done {
    /// Takes out the reply, if there is one, so that a large page need not wait for the machine.
    pub fn take_reply(&mut self) -> Option<(Ticket, Response)> {
        let Finished::Answered(answered, _) = &mut self.0 else {
            return None;
        };
        match answered.take()? {
            (ticket, Answer::Outcome(outcome)) => Some((ticket, Ok(outcome))),
            other => {
                *answered = Some(other);
                None
            }
        }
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
