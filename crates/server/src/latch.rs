//! Ways to wait: for what happens once, for a lock, and for slow work.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

/// Waits until `cell` holds a value.
pub async fn filled<T: Clone>(cell: &watch::Sender<Option<T>>) -> T {
    let mut changes = cell.subscribe();
    loop {
        if let Some(value) = changes.borrow_and_update().clone() {
            return value;
        }
        // It cannot fail while `cell` is borrowed.
        let _ = changes.changed().await;
    }
}

/// Waits until `holds` is true of `cell`.
pub async fn until<T>(cell: &watch::Sender<T>, holds: impl FnMut(&T) -> bool) {
    let _ = cell.subscribe().wait_for(holds).await;
}

/// Takes a lock. A panic stops the whole process, so poison tells nothing more.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs slow work off the runtime's workers. It runs to its end even if this future is dropped.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // It panicked, or the runtime is shutting down. Either way the process is ending.
        Err(_) => std::future::pending().await,
    }
}
