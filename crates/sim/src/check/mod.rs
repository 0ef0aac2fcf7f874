//! The promises, as checks.

mod agreement;
mod history;
mod model;

pub use agreement::Agreement;
pub use history::{Episode, History, MARK_END};
