//! Transfers between accounts in different groups, with atomic and plain reads among them.
//!
//! The bank fills one book after another, each with fresh accounts, so that ledgers stay short. It
//! reads a full book once more long afterwards, to catch a transfer that is lost or lands late.

mod book;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future;
use serde::Serialize;
use skerry_client::{Answer, Client, Entry, Error, Operation, Transaction};
use tokio::time::sleep;

use book::{ACCOUNTS, Book, Statement, Transfer};

use super::caller::Failure;
use super::findings::Discrepancy;
use super::team::{AUDIT_PATIENCE, RETRY_PAUSE, Scene, pause_at_times};
use crate::lock;

const TRANSFERS_IN_A_BOOK: usize = 200;
/// Past this many, the oldest is read for the last time, so that a long run stays the same size.
const MOST_BOOKS: usize = 32;

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    /// Those that were acknowledged.
    pub transfers: u64,
    /// Those among them whose accounts had no tag.
    pub untagged_transfers: u64,
    pub not_done: u64,
    pub unknown: u64,
    pub atomic_reads: u64,
    pub plain_reads: u64,
}

pub struct Bank {
    pub prefix: String,
    /// Each makes transfers. The first reads atomically too, and the second plainly.
    pub clients: Vec<Client>,
    /// Whether the cluster may refuse transactions across tags, as it does until it is finalized.
    pub may_be_unfinalized: bool,
    pub scene: Arc<Scene>,
}

/// A set of accounts, with its book.
pub struct Accounts {
    prefix: String,
    is_tagged: bool,
    book: Mutex<Book>,
}

impl Accounts {
    fn new(prefix: String, is_tagged: bool) -> Self {
        Self {
            prefix,
            is_tagged,
            book: Mutex::default(),
        }
    }

    fn key(&self, account: usize) -> String {
        match self.is_tagged {
            true => format!("{0}{{{0}}}{account}", self.prefix),
            false => format!("{}{account}", self.prefix),
        }
    }

    fn get_all(&self) -> Transaction {
        let gets = (0..ACCOUNTS).map(|account| Operation::get(self.key(account)));
        gets.fold(Transaction::new(), Transaction::then)
    }
}

impl Bank {
    /// Works until the run is over, and gives the books that have yet to be audited.
    pub async fn work(self, mut random: Rng) -> (Self, VecDeque<Accounts>) {
        let mut books = VecDeque::new();
        for number in 0.. {
            if self.scene.is_over() {
                break;
            }
            let accounts = self.open(number).await;
            let tellers = self.clients.iter();
            let tellers = tellers.map(|client| self.transfer(client, &accounts, random.fork()));
            let tellers = future::join_all(tellers);
            tokio::join!(
                tellers,
                self.read_atomically(&accounts, random.fork()),
                self.read_plainly(&accounts, random.fork()),
            );

            books.push_back(accounts);
            while books.len() > MOST_BOOKS && self.close(&books[0]).await {
                books.pop_front();
            }
        }
        (self, books)
    }

    /// Reads and checks every account once more.
    pub async fn audit(&self, books: VecDeque<Accounts>) {
        for accounts in books {
            let start = Instant::now();
            while !self.close(&accounts).await {
                let mut findings = lock(&self.scene.findings);
                if start.elapsed() > AUDIT_PATIENCE || findings.has_violation() {
                    let prefix = &accounts.prefix;
                    let summary = format!("the accounts {prefix} cannot be read after the faults");
                    return findings.violation(summary, &[]);
                }
            }
        }
    }

    /// The accounts have a tag unless the cluster is known to do without.
    async fn open(&self, number: u64) -> Accounts {
        let untagged = Accounts::new(format!("{}{number}:", self.prefix), false);
        if self.may_be_unfinalized && self.clients[0].transact(untagged.get_all()).await.is_err() {
            return Accounts::new(untagged.prefix, true);
        }
        untagged
    }

    /// Reads the accounts for the last time, and deletes them. It says whether they passed.
    async fn close(&self, accounts: &Accounts) -> bool {
        if !self.read_all(accounts).await || lock(&self.scene.findings).has_violation() {
            return false;
        }
        // Only tidying: a key that stays does no harm.
        let delete = |account| self.clients[0].delete(accounts.key(account)).into_future();
        future::join_all((0..ACCOUNTS).map(delete)).await;
        true
    }

    fn is_open(&self, accounts: &Accounts) -> bool {
        let has_room = lock(&accounts.book).len() < TRANSFERS_IN_A_BOOK;
        has_room && !self.scene.is_over()
    }

    async fn transfer(&self, client: &Client, accounts: &Accounts, mut random: Rng) {
        while self.is_open(accounts) {
            let from = random.usize(..ACCOUNTS);
            let transfer = Transfer {
                from,
                to: (from + random.usize(1..ACCOUNTS)) % ACCOUNTS,
                amount: random.i64(1..100),
            };
            let number = lock(&accounts.book).begin(transfer);
            let appends = (transfer.entries(number).into_iter())
                .map(|(account, entry)| Operation::append(accounts.key(account), entry));
            let transaction = appends.fold(Transaction::new(), Transaction::then);

            match client.transact(transaction).await {
                Ok(_) => {
                    lock(&accounts.book).done(number, self.scene.start.elapsed());
                    self.count(|counts| {
                        counts.transfers += 1;
                        counts.untagged_transfers += u64::from(!accounts.is_tagged);
                    });
                }
                Err(error) if error.is_outcome_unknown() => self.count(|it| it.unknown += 1),
                Err(error) => {
                    self.count(|it| it.not_done += 1);
                    let checked = lock(&accounts.book).not_done(number);
                    self.report(accounts, checked);
                    self.fail(accounts, error).await;
                }
            }
            pause_at_times(&mut random).await;
        }
    }

    async fn read_atomically(&self, accounts: &Accounts, mut random: Rng) {
        while self.is_open(accounts) {
            self.read_all(accounts).await;
            pause_at_times(&mut random).await;
        }
    }

    /// A get that passed a lock would lack a transfer that the get before it has shown.
    async fn read_plainly(&self, accounts: &Accounts, mut random: Rng) {
        while self.is_open(accounts) {
            let (account, sent) = (random.usize(..ACCOUNTS), self.scene.start.elapsed());
            match self.clients[1].get(accounts.key(account)).await {
                Ok(entry) => {
                    self.count(|it| it.plain_reads += 1);
                    self.check(accounts, sent, vec![(account, ledger(entry))]);
                }
                Err(error) => self.fail(accounts, error).await,
            }
            if random.bool() {
                pause_at_times(&mut random).await;
            }
        }
    }

    /// Says whether the read was answered.
    async fn read_all(&self, accounts: &Accounts) -> bool {
        let sent = self.scene.start.elapsed();
        let answers = match self.clients[0].transact(accounts.get_all()).await {
            Ok(read) => read.answers,
            Err(error) => {
                self.fail(accounts, error).await;
                return false;
            }
        };

        let ledgers = (0..ACCOUNTS).map(|account| match answers.get(account) {
            Some(Answer::Entry(entry)) => (account, ledger(entry.clone())),
            // It is no ledger, so the check refuses it.
            other => (account, format!("{other:?}")),
        });
        self.count(|it| it.atomic_reads += 1);
        self.check(accounts, sent, ledgers.collect());
        true
    }

    fn check(&self, accounts: &Accounts, sent: Duration, ledgers: Vec<(usize, String)>) {
        let checked = lock(&accounts.book).check(&Statement {
            sent,
            answered: self.scene.start.elapsed(),
            ledgers,
        });
        self.report(accounts, checked);
    }

    fn report(&self, accounts: &Accounts, checked: Result<(), Discrepancy>) {
        if let Err(Discrepancy { summary, facts }) = checked {
            let summary = format!("in the accounts {}, {summary}", accounts.prefix);
            lock(&self.scene.findings).violation_shown_by(summary, facts);
        }
    }

    /// Reports an error that no fault excuses, and waits before the next request.
    async fn fail(&self, accounts: &Accounts, error: Error) {
        // One node may hear of the finalizing later than another.
        let is_early = self.may_be_unfinalized
            && !accounts.is_tagged
            && matches!(&error, Error::Invalid(cause) if cause.contains("upgrade finalize"));
        if !is_early && let Failure::Wrong(answer) = error.into() {
            let prefix = &accounts.prefix;
            let summary =
                format!("a request of the accounts {prefix} got a wrong answer: {answer}");
            lock(&self.scene.findings).violation(summary, &[]);
        }
        sleep(RETRY_PAUSE).await;
    }

    fn count(&self, add: impl FnOnce(&mut Counts)) {
        add(&mut lock(&self.scene.findings).bank);
    }
}

fn ledger(entry: Option<Entry>) -> String {
    entry.map_or_else(String::new, |it| String::from_utf8_lossy(&it.value).into())
}
