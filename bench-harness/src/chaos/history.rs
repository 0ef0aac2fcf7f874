//! What clients asked of one key, and what they were told.

use std::fmt;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Get,
    Put(String),
    PutIfAbsent(String),
    /// Puts, and gives the value that was there.
    Swap(String),
    Append(String),
    Increment(i64),
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// Of a put.
    Done,
    /// Of a get or a swap.
    Value(Option<String>),
    /// An append's new length, an increment's new value, or how many keys were put or deleted.
    Number(i64),
    /// The write may have taken effect at any time since it was sent, or never.
    Unknown,
}

/// One request. One that certainly did nothing has no place in a history, so any trace of it is
/// a violation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub client: &'static str,
    pub sent: Duration,
    pub answered: Duration,
    pub request: Request,
    pub reply: Reply,
}

impl Event {
    pub fn is_read(&self) -> bool {
        self.request == Request::Get
    }

    pub fn is_unknown(&self) -> bool {
        self.reply == Reply::Unknown
    }

    /// The same request, had its reply not been heard. Of a read that leaves nothing.
    fn unheard(&self) -> Option<Self> {
        (!self.is_read()).then(|| Self {
            reply: Reply::Unknown,
            ..self.clone()
        })
    }
}

/// What an observer would know who left at `time`. If the whole is linearizable, so is this.
pub fn until(history: &[Event], time: Duration) -> Vec<Event> {
    let sent = history.iter().filter(|event| event.sent <= time);
    sent.filter_map(|event| match event.answered <= time {
        true => Some(event.clone()),
        false => event.unheard(),
    })
    .collect()
}

/// What an observer must reckon with who came at `time` and knew nothing of the key: a write that
/// was under way may be still to come. If the whole is linearizable, so is this.
pub fn since(history: &[Event], time: Duration) -> Vec<Event> {
    let open = (history.iter()).filter(|event| event.answered >= time || event.is_unknown());
    open.filter_map(|event| match event.sent >= time {
        true => Some(event.clone()),
        false => event.unheard(),
    })
    .collect()
}

impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = match &self.request {
            Request::Get => "get".to_owned(),
            Request::Put(value) => format!("put {value:?}"),
            Request::PutIfAbsent(value) => format!("put {value:?} if absent"),
            Request::Swap(value) => format!("swap in {value:?}"),
            Request::Append(suffix) => format!("append {suffix:?}"),
            Request::Increment(by) => format!("increment by {by}"),
            Request::Delete => "delete".to_owned(),
        };
        let reply = match &self.reply {
            Reply::Done => "done".to_owned(),
            Reply::Value(None) => "absent".to_owned(),
            Reply::Value(Some(value)) => format!("{value:?}"),
            Reply::Number(number) => number.to_string(),
            Reply::Unknown => "maybe done".to_owned(),
        };
        let (sent, answered) = (self.sent.as_secs_f64(), self.answered.as_secs_f64());
        let client = self.client;
        write!(
            formatter,
            "{sent:.6} to {answered:.6} s  {client:<7} {request}: {reply}"
        )
    }
}
