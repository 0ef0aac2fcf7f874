//! What a whole action does to the model: one operation, a transaction or a page. Each function
//! says whether it can have given its outcome, and any outcome will do for one that was lost.

use bytes::Bytes;
use skerry_command::{Action, Outcome, Page, Scan, Transaction};
use skerry_router::Key;

use super::Cell;
use super::attempt::Attempt;

impl Attempt<'_> {
    pub fn act(&mut self) -> bool {
        match (&self.step.action, self.step.outcome.as_ref()) {
            (Action::One(operation), outcome) => {
                let expected = self.operate(operation);
                outcome.is_none_or(
                    |outcome| matches!(outcome, Outcome::One(answer) if self.gave(&expected, answer)),
                )
            }
            (Action::Transaction(transaction), outcome) => self.transact(transaction, outcome),
            (Action::Scan(scan), Some(Outcome::Page(page))) => self.read_page(scan, page),
            (Action::DeletePage(scan), Some(Outcome::Page(page))) => self.delete_page(scan, page),
            (Action::DeletePage(scan), None) => {
                let mut left = scan.limit;
                for key in self.wanted(scan, None) {
                    // A page may end anywhere.
                    if left == 0 || self.guesses.guess() {
                        break;
                    }
                    if self.find(&key).is_some() {
                        self.delete(&key);
                        left -= 1;
                    }
                }
                true
            }
            _ => false,
        }
    }

    fn transact(&mut self, transaction: &Transaction, outcome: Option<&Outcome>) -> bool {
        // Every condition is looked at, since each can be a key that must not be shown any more.
        let conditions = transaction.conditions.iter();
        let unmet = conditions.filter(|condition| !self.meets(&condition.key, &condition.check));
        let met = unmet.count() == 0;
        let list = match met {
            true => &transaction.then,
            false => &transaction.otherwise,
        };
        let answers = match outcome {
            None | Some(Outcome::Aborted { .. }) => None,
            Some(Outcome::Transaction { succeeded, answers })
                if *succeeded == met && answers.len() == list.len() =>
            {
                Some(answers)
            }
            Some(_) => return false,
        };

        let before = answers.is_none().then(|| self.family.entries.clone());
        for (index, operation) in (0..).zip(list) {
            match self.operate(operation) {
                Err(failure) if !transaction.keep_going => {
                    self.family.entries = before.unwrap_or_default();
                    return outcome.is_none_or(|said| *said == Outcome::Aborted { index, failure });
                }
                expected => {
                    if answers.is_some_and(|said| !self.gave(&expected, &said[index as usize])) {
                        return false;
                    }
                }
            }
        }
        !matches!(outcome, Some(Outcome::Aborted { .. }))
    }

    fn read_page(&mut self, scan: &Scan, page: &Page) -> bool {
        let mut found = self.within(scan, page.resume.as_ref());
        let is_counted = self.counts(scan, page, found.len());
        if scan.count_only {
            found.clear();
        }

        let agrees = |((key, mut cell), (said, item)): ((Key, Cell), &(Key, _))| {
            if scan.keys_only {
                cell.value = Bytes::new();
            }
            key == *said && self.shows(&cell, item)
        };
        is_counted
            && found.len() == page.items.len()
            && found.into_iter().zip(&page.items).all(agrees)
    }

    fn delete_page(&mut self, scan: &Scan, page: &Page) -> bool {
        let found = self.within(scan, page.resume.as_ref());
        for (key, _) in &found {
            self.delete(key);
        }
        page.items.is_empty() && self.counts(scan, page, found.len())
    }

    /// Whether a page has its count and its time right, keeps to its limit, and moves the walk on.
    fn counts(&mut self, scan: &Scan, page: &Page, count: usize) -> bool {
        let moves_on = |resume: &Key| scan.span.start < *resume;
        page.count == count as u64
            && count <= scan.limit as usize
            && page.resume.as_ref().is_none_or(moves_on)
            && self.was(Some(self.time), Some(page.time))
    }

    /// The live keys that a walk asks for, short of where it resumes.
    fn within(&mut self, scan: &Scan, resume: Option<&Key>) -> Vec<(Key, Cell)> {
        let keys = self.wanted(scan, resume).into_iter();
        keys.filter_map(|key| self.find(&key).map(|cell| (key, cell)))
            .collect()
    }

    /// The same, with the keys that are gone.
    fn wanted(&self, scan: &Scan, resume: Option<&Key>) -> Vec<Key> {
        let span = &scan.span.start..resume.unwrap_or(&scan.span.end);
        let is_wanted = |key: &&Key| {
            let name = key.user_key();
            span.contains(key)
                && name.starts_with(&scan.prefix)
                && name >= &scan.from[..]
                && scan.to.as_ref().is_none_or(|to| name < &to[..])
        };
        let wanted = self.family.entries.keys().filter(is_wanted);
        wanted.cloned().collect()
    }
}
