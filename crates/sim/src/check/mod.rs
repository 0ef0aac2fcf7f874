//! The promises, as checks.

mod agreement;
mod disks;
mod events;
mod history;
mod journal;
mod marks;
mod model;
mod order;
#[cfg(test)]
mod tests;

pub use agreement::{Agreement, Forcing};
pub use events::{EventLog, Trail};
pub use history::{Episode, History, Shape};
pub use marks::mark;
pub use model::Window;
