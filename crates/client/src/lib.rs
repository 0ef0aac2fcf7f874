//! The Rust client of Skerry.
