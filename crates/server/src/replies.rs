//! Where replies wait for their streams, within a budget of bytes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use dashmap::DashMap;
use metrics::{Counter, Histogram, counter, histogram};
use skerry_command::wire::BATCH_BYTES;
use skerry_command::{Answer, Outcome, Refusal, Reply, Response, Ticket};
use tokio::sync::Notify;

use crate::sync::lock;

/// A reply up to this size is hardly larger than a refusal, so it is never shed.
const SMALL_REPLY: usize = 256;
/// What a stream may leave unread even while the node's budget is spent.
const ALLOWANCE: usize = 64 << 10;

/// How far the outcomes of writes may take the node past its budget. A read can be run again, but
/// a write's outcome may be gone from its group by the time of a retry. No more calls are taken
/// from a stream that is over its share, so only those already in flight draw on this.
const OVERDRAFT: usize = 24 << 20;

const REASONS: [&str; 12] = [
    "not_leader",
    "wrong_group",
    "overloaded",
    "held",
    "interrupted",
    "forgotten",
    "invalid",
    "denied",
    "no_namespace",
    "full",
    "locked",
    "uncommitted",
];

/// The queues of all of a node's streams.
pub struct ReplyQueues {
    open: DashMap<u64, Arc<ReplyQueue>>,
    next_stream: AtomicU64,
    budget: Arc<Unread>,
    meters: Arc<Meters>,
}

struct Unread {
    bytes: AtomicUsize,
    limit: usize,
}

struct Meters {
    request_time: Histogram,
    /// In the order of [`REASONS`].
    refusals: [Counter; REASONS.len()],
}

/// The replies of one stream.
pub struct ReplyQueue {
    pub stream: u64,
    queue: Mutex<Queue>,
    taken: Notify,
    budget: Arc<Unread>,
    meters: Arc<Meters>,
}

#[derive(Default)]
struct Queue {
    replies: VecDeque<Reply>,
    /// The size of `replies`, plus `sending`.
    bytes: usize,
    /// The size of the last batch. It stays in the connection's buffers until the next is asked for.
    sending: usize,
    /// How many batches have been taken.
    batches: u64,
    /// How many calls have no reply yet.
    owed: usize,
    /// One call at a time is timed, which costs the others nothing.
    sample: Option<(u64, Instant)>,
    /// The client has asked for a sign of life.
    pinged: bool,
    /// No more calls will come.
    finished: bool,
    reader: Option<Waker>,
}

impl ReplyQueues {
    pub fn new(limit: usize) -> Self {
        Self {
            open: DashMap::new(),
            next_stream: AtomicU64::new(1),
            meters: Arc::new(Meters::new()),
            budget: Arc::new(Unread {
                bytes: AtomicUsize::new(0),
                limit,
            }),
        }
    }

    pub fn open(&self) -> Arc<ReplyQueue> {
        let queue = Arc::new(ReplyQueue {
            stream: self.next_stream.fetch_add(1, Ordering::Relaxed),
            queue: Mutex::default(),
            taken: Notify::new(),
            budget: Arc::clone(&self.budget),
            meters: Arc::clone(&self.meters),
        });
        self.open.insert(queue.stream, Arc::clone(&queue));
        queue
    }

    /// Drops the stream's later replies.
    pub fn close(&self, queue: &ReplyQueue) {
        self.open.remove(&queue.stream);
    }

    pub fn unread_bytes(&self) -> usize {
        self.budget.bytes.load(Ordering::Relaxed)
    }

    /// Empties `responses` into the queues, with one lock and one wake-up for each stream.
    pub fn deliver(&self, responses: &mut Vec<(Ticket, Response)>) {
        responses.sort_unstable_by_key(|(ticket, _)| ticket.stream);
        while let Some((last, _)) = responses.last() {
            let stream = last.stream;
            let first = responses.partition_point(|(ticket, _)| ticket.stream < stream);
            let replies = responses.drain(first..).map(|(ticket, response)| Reply {
                number: ticket.number,
                response,
            });
            if let Some(queue) = self.open.get(&stream) {
                queue.push(replies);
            }
        }
    }
}

impl ReplyQueue {
    /// Notes that so many more calls will each get a reply.
    pub fn expect(&self, calls: usize, timed: Option<u64>) {
        let mut queue = lock(&self.queue);
        queue.owed += calls;
        if let Some(number) = timed {
            queue.sample.get_or_insert_with(|| (number, Instant::now()));
        }
    }

    pub fn push(&self, replies: impl Iterator<Item = Reply>) {
        let mut queue = lock(&self.queue);
        let before = queue.bytes;
        let others = self.budget.bytes.load(Ordering::Relaxed) - before;

        for mut reply in replies {
            let mut size = reply.size();
            if size > SMALL_REPLY && !self.budget.has_room(queue.bytes, others) {
                let may_overdraw = queue.bytes + others < self.budget.limit + OVERDRAFT;
                shed(&mut reply.response, may_overdraw);
                size = reply.size();
            }
            if let Err(refusal) = &reply.response {
                self.meters.count(refusal);
            }
            if let Some((_, began)) = queue.sample.take_if(|(number, _)| *number == reply.number) {
                self.meters.request_time.record(began.elapsed());
            }
            queue.bytes += size;
            queue.owed = queue.owed.saturating_sub(1);
            queue.replies.push_back(reply);
        }

        let added = queue.bytes - before;
        self.budget.bytes.fetch_add(added, Ordering::Relaxed);
        let reader = queue.reader.take();
        drop(queue);
        reader.into_iter().for_each(Waker::wake);
    }

    /// Makes the next batch go at once, even if it is empty.
    pub fn ping(&self) {
        let mut queue = lock(&self.queue);
        queue.pinged = true;
        queue.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Says that no more calls will come, so the stream ends after its last reply.
    pub fn finish(&self) {
        let mut queue = lock(&self.queue);
        queue.finished = true;
        queue.reader.take().into_iter().for_each(Waker::wake);
    }

    /// The next batch of replies, or `None` at the end of the stream.
    pub fn poll_batch(&self, context: &mut Context<'_>) -> Poll<Option<Vec<Reply>>> {
        let mut queue = lock(&self.queue);
        let sent = std::mem::take(&mut queue.sending);
        if sent > 0 {
            queue.bytes -= sent;
            self.budget.bytes.fetch_sub(sent, Ordering::Relaxed);
            self.taken.notify_one();
        }

        let pinged = std::mem::take(&mut queue.pinged);
        if queue.replies.is_empty() && !pinged {
            if queue.finished && queue.owed == 0 {
                return Poll::Ready(None);
            }
            queue.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(queue.take_batch()))
    }

    /// Waits until the client has read enough for more of its calls to be taken.
    pub async fn room(&self) {
        while self.is_backed_up() {
            self.taken.notified().await;
        }
    }

    /// How many batches have been taken, if replies are waiting. The same number twice means that
    /// the client has read nothing in between.
    pub fn waiting_after(&self) -> Option<u64> {
        let queue = lock(&self.queue);
        (queue.bytes > 0).then_some(queue.batches)
    }

    fn is_backed_up(&self) -> bool {
        let queue = lock(&self.queue);
        let others = self.budget.bytes.load(Ordering::Relaxed) - queue.bytes;
        queue.bytes > ALLOWANCE && !self.budget.has_room(queue.bytes, others)
    }
}

impl Drop for ReplyQueue {
    fn drop(&mut self) {
        let bytes = lock(&self.queue).bytes;
        self.budget.bytes.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Queue {
    fn take_batch(&mut self) -> Vec<Reply> {
        self.batches += 1;
        if self.bytes <= BATCH_BYTES {
            self.sending = self.bytes;
            return std::mem::take(&mut self.replies).into();
        }

        let mut batch = Vec::new();
        while self.sending <= BATCH_BYTES
            && let Some(reply) = self.replies.pop_front()
        {
            self.sending += reply.size();
            batch.push(reply);
        }
        batch
    }
}

impl Unread {
    /// A stream may hold half of what the others leave, so those that do not read cannot take all.
    fn has_room(&self, own: usize, others: usize) -> bool {
        own < self.limit.saturating_sub(others) / 2
    }
}

impl Meters {
    fn new() -> Self {
        Self {
            request_time: histogram!("skerry_request_seconds"),
            refusals: REASONS.map(|reason| counter!("skerry_refusals_total", "reason" => reason)),
        }
    }

    fn count(&self, refusal: &Refusal) {
        let reason = match refusal {
            Refusal::NotLeader { .. } => 0,
            Refusal::WrongGroup(_) => 1,
            Refusal::Overloaded => 2,
            Refusal::Held => 3,
            Refusal::Interrupted => 4,
            Refusal::Forgotten => 5,
            Refusal::Invalid(_) => 6,
            Refusal::Denied(_) => 7,
            Refusal::NoNamespace => 8,
            Refusal::Full => 9,
            Refusal::Locked => 10,
            Refusal::Uncommitted(_) => 11,
        };
        self.refusals[reason].increment(1);
    }
}

/// Replaces a large outcome by a refusal that makes the client ask again.
fn shed(response: &mut Response, may_overdraw: bool) {
    // The one write that answers with a value gives a number, which is never this long.
    const LONGEST_NUMBER: usize = 8 << 10;

    let is_read = match response {
        Ok(Outcome::Page(page)) => !page.items.is_empty(),
        Ok(Outcome::Changes(page)) => !page.events.is_empty(),
        Ok(Outcome::One(Answer::Item(Some(item)))) => item.value.len() > LONGEST_NUMBER,
        _ => false,
    };
    match response {
        Ok(_) if is_read => *response = Err(Refusal::Overloaded),
        Ok(_) if may_overdraw => {}
        // It may have written, so "not run" would be a lie. A retry asks for the same outcome.
        Ok(_) => *response = Err(Refusal::Interrupted),
        Err(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use skerry_command::{Item, Timestamp};

    use super::*;

    const MEBIBYTE: usize = 1 << 20;

    fn large_reads(queue: &ReplyQueue, count: u64) -> Vec<(Ticket, Response)> {
        let item = Item {
            value: vec![0; MEBIBYTE].into(),
            version: Timestamp(1),
            expires_at: None,
        };
        let stream = queue.stream;
        let response = Ok(Outcome::One(Answer::Item(Some(item))));
        let read = |number| (Ticket { stream, number }, response.clone());
        (0..count).map(read).collect()
    }

    fn drain(queue: &ReplyQueue) -> Vec<Reply> {
        let mut context = Context::from_waker(Waker::noop());
        let mut replies = Vec::new();
        while let Poll::Ready(Some(batch)) = queue.poll_batch(&mut context) {
            replies.extend(batch);
        }
        replies
    }

    #[test]
    fn a_stream_that_is_not_read_stays_within_the_budget_and_leaves_room_for_others() {
        let queues = ReplyQueues::new(16 * MEBIBYTE);
        let (deaf, attentive) = (queues.open(), queues.open());

        queues.deliver(&mut large_reads(&deaf, 1000));
        assert!(queues.unread_bytes() < 10 * MEBIBYTE);
        assert!(deaf.is_backed_up());

        queues.deliver(&mut large_reads(&attentive, 2));
        let replies = drain(&attentive);
        assert_eq!(replies.iter().filter(|it| it.response.is_ok()).count(), 2);

        let replies = drain(&deaf);
        assert_eq!(replies.len(), 1000);
        assert_eq!(replies[999].response, Err(Refusal::Overloaded));
        assert_eq!(queues.unread_bytes(), 0);
    }

    #[test]
    fn a_finished_stream_ends_only_after_its_last_reply() {
        let queues = ReplyQueues::new(16 * MEBIBYTE);
        let queue = queues.open();
        let mut context = Context::from_waker(Waker::noop());

        queue.expect(1, Some(0));
        queue.finish();
        assert!(queue.poll_batch(&mut context).is_pending());

        queues.deliver(&mut large_reads(&queue, 1));
        assert_eq!(drain(&queue).len(), 1);
        assert_eq!(queue.poll_batch(&mut context), Poll::Ready(None));
    }
}
