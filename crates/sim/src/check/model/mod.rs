//! What one copy of the data would do, written apart from the real state so that the two do not
//! share their bugs. It covers one family of keys.
//!
//! Each step happens at one moment of the group's time, which never goes back and which each write
//! moves on. Versions, expiry and watches are exact in that time, whatever the clocks do. Only a
//! step's [`Window`] ties it to the true time.
//!
//! The keys of a *scattered* family have several tags, so no one group's time orders them. Each key
//! then has a time of its own. A transaction sees each tag at one moment, and writes one version.

mod actions;
mod answers;
mod attempt;
mod timeline;
mod values;
mod verbs;

use std::collections::BTreeMap;

use bytes::Bytes;
use skerry_command::{Action, Outcome, Timestamp};
use skerry_router::Key;

use self::attempt::{Attempt, Guesses};
use self::timeline::{Moment, Timeline};

/// One operation of a history, in simulated microseconds.
#[derive(Clone, Debug)]
pub struct Step {
    pub began: u64,
    /// `u64::MAX` if the outcome is unknown: it may take effect at any later time, or never.
    pub ended: u64,
    pub action: Action,
    pub outcome: Option<Outcome>,
    pub window: Window,
    /// Whether the group may have deleted more keys than it remembers, and so doubt an absent one.
    pub may_have_forgotten: bool,
    /// Whether its family's keys have several tags.
    pub is_scattered: bool,
}

/// What the cluster's clock may have shown when a job ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub earliest: Timestamp,
    pub latest: Timestamp,
}

impl Window {
    /// For clocks that promise nothing.
    pub const ANY: Self = Self {
        earliest: Timestamp(0),
        latest: Timestamp(u64::MAX),
    };
}

/// One state that the keys may be in.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Family {
    entries: BTreeMap<Key, Entry>,
    /// The group's time has come at least this far.
    time: Moment,
    /// In place of that, if the family is scattered.
    key_times: BTreeMap<Key, Moment>,
    timeline: Timeline,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Entry {
    /// It may have expired since a step last looked.
    Held(Cell),
    /// It was deleted, or expired, at this moment.
    Gone(Moment),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Cell {
    value: Bytes,
    version: Moment,
    expires: Option<Moment>,
}

impl Family {
    /// The states that can follow this one, if `step` runs now and gives its outcome.
    pub fn after(&self, step: &Step) -> Vec<Self> {
        let (mut states, mut guesses) = (Vec::new(), Guesses::default());
        loop {
            let mut attempt = Attempt::begin(self, step, &mut guesses);
            if attempt.is_possible && attempt.act() {
                states.extend(attempt.finish());
            }
            if !guesses.advance() {
                return states;
            }
        }
    }
}

impl Entry {
    /// When the key last changed.
    fn touched(&self) -> Moment {
        match self {
            Self::Held(cell) => cell.version,
            Self::Gone(at) => *at,
        }
    }

    fn moments(&mut self) -> impl Iterator<Item = &mut Moment> {
        let (touched, expires) = match self {
            Self::Held(cell) => (&mut cell.version, cell.expires.as_mut()),
            Self::Gone(at) => (at, None),
        };
        [touched].into_iter().chain(expires)
    }
}
