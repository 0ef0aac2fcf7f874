//! What is known of the transfers among a few accounts, and the check of each read against that.
//!
//! An account's value is its ledger. A transfer appends an entry with its number to each of its two
//! accounts, so a read shows the balance, and also which transfers made it and how often.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::chaos::findings::Discrepancy;

pub const ACCOUNTS: usize = 6;

#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub amount: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    /// It is under way or its outcome is unknown, and no read has shown it.
    Open,
    NotDone,
    /// It had been acknowledged, or shown by a read, at this time.
    Done(Duration),
}

/// What one read found: the ledger of one account, or those of all at one moment.
pub struct Statement {
    pub sent: Duration,
    pub answered: Duration,
    pub ledgers: Vec<(usize, String)>,
}

#[derive(Default)]
pub struct Book {
    transfers: Vec<(Transfer, Fate)>,
    /// The longest ledger that each account has shown.
    longest: [String; ACCOUNTS],
}

impl Transfer {
    /// Its two accounts, each with what it appends there.
    pub fn entries(&self, number: usize) -> [(usize, String); 2] {
        [(self.from, -self.amount), (self.to, self.amount)]
            .map(|(account, amount)| (account, format!("{number}:{amount},")))
    }

    fn change_of(&self, account: usize) -> Option<i64> {
        match account {
            _ if account == self.from => Some(-self.amount),
            _ if account == self.to => Some(self.amount),
            _ => None,
        }
    }
}

impl Book {
    pub fn len(&self) -> usize {
        self.transfers.len()
    }

    /// Notes a transfer that is about to be sent, and gives its number.
    pub fn begin(&mut self, transfer: Transfer) -> usize {
        self.transfers.push((transfer, Fate::Open));
        self.transfers.len() - 1
    }

    pub fn done(&mut self, number: usize, now: Duration) {
        if let fate @ Fate::Open = &mut self.transfers[number].1 {
            *fate = Fate::Done(now);
        }
    }

    pub fn not_done(&mut self, number: usize) -> Result<(), Discrepancy> {
        if self.transfers[number].1 != Fate::Open {
            return Err(self.about(number, "took effect, and was then called not done"));
        }
        self.transfers[number].1 = Fate::NotDone;
        Ok(())
    }

    /// Checks a read, and learns from it which transfers have taken effect.
    pub fn check(&mut self, statement: &Statement) -> Result<(), Discrepancy> {
        let shown = self.shown_by(statement).map_err(|mut discrepancy| {
            let [sent, answered] = [statement.sent, statement.answered].map(|it| it.as_secs_f64());
            let ledgers = statement.ledgers.iter().map(|(account, ledger)| {
                format!("{sent:.6} to {answered:.6} s  account {account}: {ledger:?}")
            });
            discrepancy.facts.extend(ledgers);
            discrepancy
        })?;

        for number in shown {
            self.done(number, statement.answered);
        }
        for (account, ledger) in &statement.ledgers {
            if ledger.len() > self.longest[*account].len() {
                self.longest[*account].clone_from(ledger);
            }
        }
        Ok(())
    }

    fn shown_by(&self, statement: &Statement) -> Result<BTreeSet<usize>, Discrepancy> {
        let mut ledgers = Vec::new();
        for (account, ledger) in &statement.ledgers {
            ledgers.push((*account, self.parse(*account, ledger)?));
        }
        let shown: BTreeSet<usize> = ledgers.iter().flat_map(|(_, it)| it).copied().collect();

        let changes = ledgers.iter().flat_map(|(account, numbers)| {
            (numbers.iter()).flat_map(|&number| self.transfers[number].0.change_of(*account))
        });
        let total: i64 = changes.sum();
        if ledgers.len() == ACCOUNTS && total != 0 {
            return Err(plain(format!("the total is off by {total}")));
        }

        for (number, (transfer, fate)) in self.transfers.iter().enumerate() {
            let lacking = ledgers.iter().find(|(account, numbers)| {
                transfer.change_of(*account).is_some() && !numbers.contains(&number)
            });
            let what = match lacking {
                Some(_) if shown.contains(&number) => "is in only one of its accounts",
                Some(_) if matches!(fate, Fate::Done(time) if *time < statement.sent) => {
                    "took effect, and a later read lacks it"
                }
                _ => continue,
            };
            return Err(self.about(number, what));
        }

        for (account, ledger) in &statement.ledgers {
            let longest = &self.longest[*account];
            if !ledger.starts_with(longest) && !longest.starts_with(ledger) {
                return Err(Discrepancy {
                    summary: format!("two reads disagree on the order in account {account}"),
                    facts: vec![format!("another read of account {account}: {longest:?}")],
                });
            }
        }
        Ok(shown)
    }

    /// The numbers of the transfers in a ledger.
    fn parse(&self, account: usize, ledger: &str) -> Result<BTreeSet<usize>, Discrepancy> {
        let mut numbers = BTreeSet::new();
        for entry in ledger.split_inclusive(',') {
            let Some(number) = self.identify(account, entry) else {
                return Err(plain(format!(
                    "account {account} holds {entry:?}, which nobody sent it"
                )));
            };
            if self.transfers[number].1 == Fate::NotDone {
                return Err(self.about(number, "was called not done, and took effect"));
            }
            if !numbers.insert(number) {
                return Err(self.about(number, "took effect twice"));
            }
        }
        Ok(numbers)
    }

    fn identify(&self, account: usize, entry: &str) -> Option<usize> {
        let (number, amount) = entry.strip_suffix(',')?.split_once(':')?;
        let number: usize = number.parse().ok()?;
        let change = self.transfers.get(number)?.0.change_of(account)?;
        (amount.parse() == Ok(change)).then_some(number)
    }

    fn about(&self, number: usize, what: &str) -> Discrepancy {
        let (Transfer { from, to, amount }, fate) = self.transfers[number];
        let fate = match fate {
            Fate::Open => "maybe done".to_owned(),
            Fate::NotDone => "not done".to_owned(),
            Fate::Done(time) => format!("known as done at {:.6} s", time.as_secs_f64()),
        };
        Discrepancy {
            summary: format!("transfer {number} {what}"),
            facts: vec![format!(
                "transfer {number}, of {amount} from account {from} to account {to}: {fate}"
            )],
        }
    }
}

fn plain(summary: String) -> Discrepancy {
    let facts = Vec::new();
    Discrepancy { summary, facts }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u64) -> Duration {
        Duration::from_secs(second)
    }

    /// Transfers 0 and 1 move 5 from account 0 to account 1, and back. Neither has been answered.
    fn book() -> Book {
        let mut book = Book::default();
        for (from, to) in [(0, 1), (1, 0)] {
            let amount = 5;
            book.begin(Transfer { from, to, amount });
        }
        book
    }

    /// A read that takes a second.
    fn get(sent: u64, account: usize, ledger: &str) -> Statement {
        Statement {
            sent: at(sent),
            answered: at(sent + 1),
            ledgers: vec![(account, ledger.to_owned())],
        }
    }

    /// The same of all accounts, of which only two have entries.
    fn get_all(sent: u64, first: &str, second: &str) -> Statement {
        let mut statement = get(sent, 0, first);
        statement.ledgers.push((1, second.to_owned()));
        (statement.ledgers).extend((2..ACCOUNTS).map(|account| (account, String::new())));
        statement
    }

    #[track_caller]
    fn assert_caught(result: Result<(), Discrepancy>, summary: &str) {
        let discrepancy = result.unwrap_err();
        assert!(discrepancy.summary.contains(summary), "{discrepancy:?}");
        assert!(!discrepancy.facts.is_empty());
    }

    #[test]
    fn a_transfer_of_unknown_outcome_may_take_effect_late_or_never() {
        let mut book = book();
        book.check(&get_all(1, "", "")).unwrap();
        book.check(&get_all(50, "1:5,", "1:-5,")).unwrap();
        book.check(&get(60, 1, "1:-5,")).unwrap();
    }

    #[test]
    fn a_read_that_overlaps_a_transfer_may_lack_it() {
        let mut book = book();
        book.done(0, at(10));
        book.check(&get(10, 0, "0:-5,")).unwrap();
        book.check(&get_all(9, "", "")).unwrap();
    }

    #[test]
    fn half_a_transfer_is_caught_even_if_another_half_hides_it_from_the_total() {
        assert_caught(book().check(&get_all(1, "0:-5,", "")), "off by -5");
        assert_caught(book().check(&get_all(1, "0:-5,1:5,", "")), "only one");
    }

    #[test]
    fn a_transfer_that_is_repeated_is_caught_though_the_total_holds() {
        let twice = get_all(1, "0:-5,0:-5,", "0:5,0:5,");
        assert_caught(book().check(&twice), "twice");
    }

    #[test]
    fn an_acknowledged_transfer_that_is_lost_is_caught_though_the_total_holds() {
        let mut book = book();
        book.done(0, at(10));
        assert_caught(book.check(&get_all(11, "", "")), "a later read lacks it");
    }

    #[test]
    fn a_transfer_that_is_not_done_must_leave_no_trace_before_or_after() {
        let mut book = book();
        book.not_done(0).unwrap();
        assert_caught(book.check(&get_all(1, "0:-5,", "0:5,")), "called not done");

        book.check(&get(1, 0, "1:5,")).unwrap();
        assert_caught(book.not_done(1), "called not done");
    }

    #[test]
    fn a_plain_read_that_passes_a_lock_is_caught() {
        let mut book = book();
        book.check(&get(1, 0, "0:-5,")).unwrap();
        assert_caught(book.check(&get(3, 1, "")), "a later read lacks it");
    }

    #[test]
    fn a_ledger_may_only_grow_at_its_end_and_by_its_own_entries() {
        let mut book = book();
        for ledger in ["7:5,", "0:5,", "0:-5", "junk"] {
            assert_caught(book.check(&get(1, 0, ledger)), "nobody sent");
        }
        assert_caught(book.check(&get(1, 2, "0:5,")), "nobody sent");

        book.check(&get(1, 0, "0:-5,1:5,")).unwrap();
        assert_caught(book.check(&get(3, 0, "1:5,0:-5,")), "order");
    }
}
