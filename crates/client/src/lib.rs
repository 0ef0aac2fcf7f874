//! The Rust client of Skerry, a strongly consistent key-value store.
//!
//! A [`Client`] sends each request straight to the node that leads its key, gathers concurrent
//! requests into batches, and retries through failovers so that a write takes effect once.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use skerry_client::{Check, Client, Operation, Transaction};
//!
//! # async fn example() -> skerry_client::Result<()> {
//! let client = Client::connect(["127.0.0.1:7400"]).await?;
//!
//! let version = client.put("greeting", "hello").await?;
//! client
//!     .put("greeting", "hello again")
//!     .only_if(Check::Version(version))
//!     .ttl(Duration::from_secs(60))
//!     .await?;
//! if let Some(entry) = client.get("greeting").await? {
//!     assert_eq!(entry.value, "hello again");
//! }
//!
//! // Any keys can change together. It is cheapest if they share a {tag}.
//! let sign_up = Transaction::new()
//!     .when("{ada}name", Check::Absent)
//!     .then(Operation::put("{ada}name", "Ada"))
//!     .then(Operation::increment("{ada}visits", 1));
//! assert!(client.transact(sign_up).await?.succeeded);
//!
//! let mut scan = client.scan().prefix("{ada}");
//! while let Some(page) = scan.next_page().await? {
//!     println!("{page:?}");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! To decide what to write from what is read, use [`Client::atomically`].
//!
//! # What became of a write
//!
//! | result | meaning |
//! | --- | --- |
//! | `Ok` | done, and on the disks of a quorum |
//! | [`Error::OutcomeUnknown`] | perhaps done, now or later |
//! | any other [`Error`] | certainly not done |
//!
//! Dropping a write's future does not call it off, so its outcome is unknown. Two writes that are
//! under way together may take effect in either order.

mod answers;
mod atomically;
mod builder;
mod client;
#[doc(hidden)]
pub mod core;
mod dial;
mod driver;
mod endpoint;
mod entry;
mod error;
mod lock;
#[doc(hidden)]
pub mod raw;
mod scan;
mod transaction;
mod transport;
mod watch;
mod write;

pub use atomically::OpenTransaction;
pub use builder::Builder;
pub use bytes::Bytes;
pub use client::Client;
pub use entry::{Check, Entry, Expiry, Metadata};
pub use error::{Error, Result};
pub use lock::Lock;
#[doc(hidden)]
pub use raw::Response;
pub use scan::Scan;
pub use transaction::{Answer, Operation, Transacted, Transaction};
pub use watch::{Changes, Event, EventKind, Watch, WatchBuilder};
pub use write::{Appended, Delete, Incremented, Write};
