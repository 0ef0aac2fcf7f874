//! Holds one script to its limits, in Lua and in the functions that Rust gives it.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::time::Instant;

use mlua::{Error, Lua, Result};

use crate::optimistic::Stop;

/// The name by which errors know a script.
pub(super) const SOURCE_NAME: &str = "@user_script";
/// The clock is read once in so many steps of work.
const STEPS_PER_CHECK: usize = 4096;
/// The script's own code is no further down the stack than this, if it is there at all.
const NEAR_FRAMES: usize = 8;
/// Garbage is collected whenever the errors that were caught hold so much.
const ERROR_BYTES: usize = 1 << 20;

pub(super) struct Guard {
    pub deadline: Cell<Instant>,
    /// How many more bytes may be held outside Lua's own memory.
    room: Cell<usize>,
    steps: Cell<usize>,
    error_bytes: Cell<usize>,
    /// Once this is set, the script can catch no error.
    stop: RefCell<Option<Stop>>,
}

impl Guard {
    pub fn new(deadline: Instant, room: usize) -> Self {
        Self {
            deadline: Cell::new(deadline),
            room: Cell::new(room),
            steps: Cell::new(0),
            error_bytes: Cell::new(0),
            stop: RefCell::new(None),
        }
    }

    /// Ends the script, by an error that must be raised.
    pub fn stop(&self, stop: Stop) -> Error {
        self.stop.borrow_mut().get_or_insert(stop);
        Error::runtime("the script has been stopped")
    }

    pub fn stopped(&self) -> Option<Stop> {
        self.stop.borrow().clone()
    }

    pub fn check(&self) -> Result<()> {
        let is_stopped = self.stop.borrow().is_some();
        if is_stopped || Instant::now() > self.deadline.get() {
            return Err(self.stop(Stop::OutOfTime));
        }
        Ok(())
    }

    /// Counts work that Lua's hook does not see.
    pub fn step(&self, steps: usize) -> Result<()> {
        self.steps.set(self.steps.get() + steps);
        if self.steps.get() < STEPS_PER_CHECK {
            return Ok(());
        }
        self.steps.set(0);
        self.check()
    }

    /// Counts memory that Lua's allocator does not see.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let room = self.room.get().checked_sub(bytes);
        self.room
            .set(room.ok_or_else(|| self.stop(Stop::OutOfMemory))?);
        self.step(1 + bytes)
    }

    /// Counts a caught error of Rust's. Its text stays, unseen by Lua's allocator, until it is collected.
    pub fn discard(&self, lua: &Lua, error: &Error) -> Result<()> {
        let bytes = self.error_bytes.take() + error.to_string().len();
        if bytes >= ERROR_BYTES {
            return lua.gc_collect();
        }
        self.error_bytes.set(bytes);
        Ok(())
    }
}

/// A string being built, which counts towards the limits.
pub(super) struct Buffer<'a> {
    guard: &'a Guard,
    pub bytes: Vec<u8>,
}

impl<'a> Buffer<'a> {
    pub fn new(guard: &'a Guard) -> Self {
        let bytes = Vec::new();
        Self { guard, bytes }
    }

    pub fn push(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.guard.take(bytes.as_ref().len())?;
        self.bytes.extend_from_slice(bytes.as_ref());
        Ok(())
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        let room = &self.guard.room;
        room.set(room.get() + self.bytes.len());
    }
}

/// The line that the script has reached.
pub(super) fn line(lua: &Lua) -> Option<usize> {
    (0..NEAR_FRAMES).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            let is_script = frame.source().source.as_deref() == Some(SOURCE_NAME);
            frame.current_line().filter(|_| is_script)
        })?
    })
}

/// An error that the script may catch, worded as those of Lua's own library are.
pub(super) fn raise(lua: &Lua, message: impl Display) -> Error {
    Error::runtime(match line(lua) {
        Some(line) => format!("user_script:{line}: {message}"),
        None => message.to_string(),
    })
}
