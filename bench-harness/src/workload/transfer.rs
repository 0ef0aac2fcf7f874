//! Transfers between accounts, which leave the total as it was.

use anyhow::{Context, Result};
use fastrand::Rng;

use super::dataset::{KEYS_IN_A_TAG, OPENING_BALANCE};
use super::{Mix, Workload};
use crate::store::Store;

const LARGEST_AMOUNT: i64 = 100;

impl Workload {
    /// What the accounts held together when they were loaded.
    pub fn opening_total(&self) -> i128 {
        i128::from(self.frontier.existing()) * i128::from(OPENING_BALANCE)
    }

    pub async fn balance(&self, store: &impl Store, account: u64) -> Result<i64> {
        let value = store.get(&self.dataset.key(account)).await?;
        let value = value.context("wrong answer: an account is absent")?;
        let balance = str::from_utf8(&value).ok().and_then(|it| it.parse().ok());
        balance.context("wrong answer: an account holds no number")
    }

    pub(super) async fn transfer(
        &self,
        store: &impl Store,
        from: u64,
        random: &mut Rng,
    ) -> Result<()> {
        let accounts = self.pair(from, random).map(|it| self.dataset.key(it));
        let amount = random.i64(1..=LARGEST_AMOUNT);
        store.transfer(&accounts[0], &accounts[1], amount).await
    }

    /// Two different accounts. There are at least two.
    fn pair(&self, from: u64, random: &mut Rng) -> [u64; 2] {
        let accounts = self.frontier.existing();
        let tag = from - from % KEYS_IN_A_TAG;
        let is_tagged = self.mix == Mix::TaggedTransfer;
        if is_tagged && tag + 1 == accounts {
            // The last account is alone in its tag.
            return self.pair(random.u64(..from), random);
        }

        loop {
            let to = match is_tagged {
                true => random.u64(tag..accounts.min(tag + KEYS_IN_A_TAG)),
                false => self.picker.pick(random, accounts),
            };
            if to != from {
                return [from, to];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use skerry_router::tag;

    use super::*;
    use crate::workload::Picker;

    #[test]
    fn a_transfer_has_two_accounts_which_share_a_tag_only_if_they_are_meant_to() {
        let mut random = Rng::with_seed(1);
        for mix in [Mix::Transfer, Mix::TaggedTransfer] {
            for accounts in [2, 10, KEYS_IN_A_TAG + 1, 1000] {
                let workload = Workload::new(mix.dataset(0), mix, Picker::Uniform, accounts);
                for first in 0..accounts {
                    let pair = workload.pair(first, &mut random);
                    assert!(pair[0] != pair[1] && pair.iter().all(|&it| it < accounts));

                    let [from, to] = pair.map(|it| workload.dataset.key(it));
                    assert_eq!(tag(&from), tag(&to));
                    assert_eq!(tag(&from).is_some(), mix == Mix::TaggedTransfer);
                }
            }
        }
    }
}
