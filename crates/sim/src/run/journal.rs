//! Transactions that append one mark to several keys of different tags. The values then show the
//! order of all writes, so any number of them may be under way or unknown.

use std::collections::BTreeSet;

use skerry_command::{Expiry, Operation, Transaction, Verb};

use super::user::User;
use crate::job::{Job, text};

impl User<'_> {
    /// Reads some keys and appends to some, in one transaction. Or appends to one key.
    pub async fn write_journal(&self) {
        let (world, mark) = (self.world, self.family.mark());
        if world.one_in(5) {
            self.run(Job::append(&self.key(), &mark)).await;
            return;
        }

        let on_some_keys = |count: u64, verb: Verb| {
            let keys = BTreeSet::from_iter((0..count).map(|_| self.key()));
            keys.into_iter().map(move |key| Operation {
                key,
                verb: verb.clone(),
            })
        };
        let (suffix, expiry) = (text(&mark), Expiry::Keep);
        let reads = on_some_keys(world.below(3), Verb::Get);
        let appends = on_some_keys(1 + world.below(4), Verb::Append { suffix, expiry });
        let mut then = Vec::from_iter(reads.chain(appends));
        // The first key's leader coordinates, and that should not always be the home's.
        if world.one_in(2) {
            then.sort_by(|one, other| other.key.cmp(&one.key));
        }
        self.run(Job::transaction(Transaction {
            then,
            ..Transaction::default()
        }))
        .await;
    }
}
