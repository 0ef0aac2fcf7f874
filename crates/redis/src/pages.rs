//! Reads a namespace's keys a page at a time, from one group after another.

use skerry_client::Error;
use skerry_command::{Action, Item, Outcome, Page, Scan, limits};
use skerry_router::{Key, NamespaceId};

use crate::frontend::Shared;
use crate::plan;

/// One [`Pages::take`] reads at most so many pages, however few keys match.
const MOST_PAGES: usize = 64;

/// What is left of a walk over the keys with some prefix.
#[derive(Clone)]
pub(crate) struct Pages<'a> {
    frontend: &'a Shared,
    pub scan: Scan,
    pub is_over: bool,
}

impl<'a> Pages<'a> {
    pub fn new(frontend: &'a Shared, namespace: NamespaceId, prefix: &[u8]) -> Self {
        let scan = Scan {
            limit: limits::PAGE_ITEMS,
            keys_only: true,
            ..Scan::new(namespace, prefix, b"", None)
        };
        Self {
            frontend,
            scan,
            is_over: false,
        }
    }

    pub fn skip_to(&mut self, key: Key) {
        let span = &mut self.scan.span;
        span.start = key.max(span.start.clone());
        self.is_over = span.is_empty();
    }

    pub async fn next(
        &mut self,
        action: fn(Box<Scan>) -> Action,
    ) -> Result<Option<Box<Page>>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let action = action(Box::new(self.scan.clone()));
        let Outcome::Page(mut page) = self.frontend.client.run(action).await? else {
            return Err(plan::misfit());
        };

        match page.resume.take() {
            Some(key) => self.skip_to(key),
            None => self.is_over = true,
        }
        Ok(Some(page))
    }

    /// Up to `count` more keys, or as many as a bounded effort finds.
    pub async fn take(&mut self, count: u32) -> Result<Vec<(Key, Item)>, Error> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        for _ in 0..MOST_PAGES {
            self.scan.limit = count.saturating_sub(found.len() as u32);
            if self.scan.limit == 0 || bytes >= limits::PAGE_BYTES {
                break;
            }
            let Some(page) = self.next(Action::Scan).await? else {
                break;
            };
            let keys = page.items.iter().map(|(key, _)| key.as_bytes().len());
            bytes += keys.sum::<usize>();
            found.extend(page.items);
        }
        Ok(found)
    }
}
