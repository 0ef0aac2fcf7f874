//! The most that a request or a response may hold.

/// The longest key, as the user gives it.
pub const KEY_BYTES: usize = 8 << 10;

/// The longest value.
pub const VALUE_BYTES: usize = 4 << 20;

/// The largest request, by [`Action::size`](crate::Action::size).
pub const REQUEST_BYTES: usize = 8 << 20;

/// The most bytes of values that one response holds.
pub const RESPONSE_BYTES: usize = 8 << 20;

/// The most bytes of values that one transaction leaves written.
pub const WRITTEN_BYTES: usize = 16 << 20;

/// The most operations in a transaction, counting both lists. It may have as many conditions.
pub const OPERATIONS: usize = 1_000;

/// The same for Redis, from level 2. A cache library sets 10,000 keys and then expires each.
pub const BULK_OPERATIONS: usize = 32_000;

/// The most items in a page. A scan that asks for more gets this many.
pub const PAGE_ITEMS: u32 = 10_000;

/// A page ends with the item that takes it past this size.
pub const PAGE_BYTES: usize = 1 << 20;

/// The longest hold, in microseconds.
pub const HOLD_MICROS: u64 = 60_000_000;
