//! The schedule of an open loop: request n is due at n / rate, whatever became of the others.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

/// Requests that fall due within this of each other are released together.
const SHORTEST_SLEEP: Duration = Duration::from_micros(50);

pub struct Schedule {
    start: Instant,
    rate: f64,
    /// A permit for each request that is due and not yet sent.
    due: Semaphore,
    sent: AtomicU64,
}

impl Schedule {
    pub fn new(rate: u64) -> Self {
        Self {
            start: Instant::now(),
            rate: rate as f64,
            due: Semaphore::new(0),
            sent: AtomicU64::new(0),
        }
    }

    /// Releases requests as they fall due, until closed. It needs a thread of its own, since
    /// tokio's timers round up to a millisecond, which is longer than a put takes.
    pub fn keep_time(&self) {
        let mut released = 0;
        while !self.due.is_closed() {
            let due = (self.start.elapsed().as_secs_f64() * self.rate) as u64 + 1;
            self.due.add_permits((due - released) as usize);
            released = due;

            let until_next = self.time_of(due).saturating_duration_since(Instant::now());
            thread::sleep(until_next.max(SHORTEST_SLEEP));
        }
    }

    /// Waits for a request to send, and gives the time when it was due.
    pub async fn next(&self) -> Option<Instant> {
        self.due.acquire().await.ok()?.forget();
        Some(self.time_of(self.sent.fetch_add(1, Ordering::Relaxed)))
    }

    /// Ends the schedule, and gives the number of requests that were due but never sent.
    pub fn close(&self) -> u64 {
        self.due.close();
        self.due.available_permits() as u64
    }

    fn time_of(&self, request: u64) -> Instant {
        self.start + Duration::from_secs_f64(request as f64 / self.rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_request_that_is_sent_late_keeps_the_time_when_it_was_due() {
        let schedule = Schedule::new(1000);
        schedule.due.add_permits(5);

        assert_eq!(schedule.next().await, Some(schedule.start));
        let second = schedule.next().await.unwrap();
        assert_eq!(second - schedule.start, Duration::from_millis(1));
        assert_eq!(schedule.close(), 3);
        assert_eq!(schedule.next().await, None);
    }
}
