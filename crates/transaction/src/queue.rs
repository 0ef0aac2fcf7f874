//! Has one node's transactions on a key take turns, in the order in which they came.
//!
//! Locks alone would keep them correct, but on a hot key each would poll for its lock, and the
//! unlucky would starve. With this, a lock has at most one contender from each node.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;
use skerry_router::Key;

use crate::run::RunId;

#[derive(Default)]
pub(crate) struct Queue {
    /// The first in each line has the key. Nothing iterates over it, so its order shows nowhere.
    lines: HashMap<Key, VecDeque<RunId>>,
    /// How many keys each run that waits has yet to get.
    lacking: BTreeMap<RunId, usize>,
}

impl Queue {
    /// Joins the line for each key. Says whether the run may begin at once.
    pub fn join(&mut self, run: RunId, keys: &[Key]) -> bool {
        let mut lacking = 0;
        for key in keys {
            let line = self.lines.entry(key.clone()).or_default();
            lacking += usize::from(!line.is_empty());
            line.push_back(run);
        }
        if lacking > 0 {
            self.lacking.insert(run, lacking);
        }
        lacking == 0
    }

    /// Leaves those lines, and gives the runs that may now begin.
    pub fn leave(&mut self, run: RunId, keys: &[Key]) -> Vec<RunId> {
        self.lacking.remove(&run);
        let mut ready = Vec::new();
        for key in keys {
            let line = self.lines.get_mut(key).expect("it has joined");
            let place = line
                .iter()
                .position(|&it| it == run)
                .expect("it has joined");
            line.remove(place);
            match line.front() {
                None => drop(self.lines.remove(key)),
                Some(next) if place == 0 => {
                    let lacking = self.lacking.get_mut(next).expect("it was not first");
                    *lacking -= 1;
                    if *lacking == 0 {
                        self.lacking.remove(next);
                        ready.push(*next);
                    }
                }
                Some(_) => {}
            }
        }
        ready
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_begins_once_every_earlier_one_on_its_keys_has_left() {
        let [a, b, c] = ["a", "b", "c"].map(|name| Key::from_bytes(name.into()));
        let (ab, bc) = ([a.clone(), b.clone()], [b, c.clone()]);
        let mut queue = Queue::default();
        assert!(queue.join(RunId(1), &ab));
        assert!(!queue.join(RunId(2), &bc));
        assert!(!queue.join(RunId(3), &[a.clone(), c.clone()]));

        assert_eq!(queue.leave(RunId(1), &ab), [RunId(2)]);
        assert_eq!(queue.leave(RunId(2), &bc), [RunId(3)]);
        assert_eq!(queue.leave(RunId(3), &[a, c]), []);
        assert!(queue.lines.is_empty() && queue.lacking.is_empty());
    }
}
