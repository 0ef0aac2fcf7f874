//! Redis through one pipelined connection. Commands that are under way together leave in one write,
//! as the Rust client's calls leave in one batch, so Redis can cover them with one fsync.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use tokio::io::{AsyncWriteExt, BufReader, BufWriter};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Store;
use crate::access::LOCAL_TIMEOUT;
use crate::resp::{self, Reply};
use crate::workload::Key;

const BUFFER_BYTES: usize = 256 << 10;
/// A script is one command, so another caller's cannot come between its parts on the connection.
const TRANSFER: &[u8] =
    b"redis.call('DECRBY', KEYS[1], ARGV[1]) return redis.call('INCRBY', KEYS[2], ARGV[1])";

type Caller = oneshot::Sender<Reply>;

pub struct Redis {
    /// The load's concurrency bounds what this holds.
    commands: mpsc::UnboundedSender<(Vec<u8>, Caller)>,
}

impl Redis {
    pub async fn connect(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address).await;
        let socket = socket.with_context(|| format!("cannot reach {address}"))?;
        socket.set_nodelay(true)?;

        let (input, output) = socket.into_split();
        let (commands, unsent) = mpsc::unbounded_channel();
        let (sent, unanswered) = mpsc::unbounded_channel();
        tokio::spawn(send(output, unsent, sent));
        tokio::spawn(receive(input, unanswered));
        Ok(Self { commands })
    }

    async fn call(&self, words: &[&[u8]]) -> Result<Reply> {
        let (caller, reply) = oneshot::channel();
        // If the connection has ended, the caller is dropped, and the wait below says so.
        drop(self.commands.send((resp::encode(words), caller)));
        let reply = timeout(LOCAL_TIMEOUT, reply).await;
        let reply = reply.context("Redis has not answered in time")?;
        reply.context("the connection to Redis has ended")
    }

    async fn write(&self, words: &[&[u8]]) -> Result<()> {
        match self.call(words).await? {
            Reply::Status | Reply::Number(_) => Ok(()),
            other => bail!("Redis answered a write with {other:?}"),
        }
    }
}

async fn send(
    output: OwnedWriteHalf,
    mut unsent: mpsc::UnboundedReceiver<(Vec<u8>, Caller)>,
    sent: mpsc::UnboundedSender<Caller>,
) -> Result<()> {
    let mut output = BufWriter::with_capacity(BUFFER_BYTES, output);
    let mut commands = Vec::new();
    while unsent.recv_many(&mut commands, usize::MAX).await > 0 {
        for (command, caller) in commands.drain(..) {
            sent.send(caller)?;
            output.write_all(&command).await?;
        }
        output.flush().await?;
    }
    Ok(())
}

/// Replies come in the order of their commands.
async fn receive(
    input: OwnedReadHalf,
    mut unanswered: mpsc::UnboundedReceiver<Caller>,
) -> Result<()> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, input);
    while let Some(caller) = unanswered.recv().await {
        drop(caller.send(resp::read(&mut input).await?));
    }
    Ok(())
}

impl Store for Redis {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        self.write(&[b"SET", key, &value]).await
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        let mut words: Vec<&[u8]> = vec![b"MSET"];
        words.extend(pairs.iter().flat_map(|(key, value)| [&key[..], &value[..]]));
        self.write(&words).await
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        match self.call(&[b"GET", key]).await? {
            Reply::Value(value) => Ok(value.map(Bytes::from)),
            other => bail!("Redis answered a get with {other:?}"),
        }
    }

    async fn scan(&self, _: &[u8], _: &Key, _: usize) -> Result<Vec<(Bytes, Bytes)>> {
        bail!("Redis cannot scan keys in order")
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        let amount = amount.to_string();
        self.write(&[b"EVAL", TRANSFER, b"2", from, to, amount.as_bytes()])
            .await
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.write(&[b"DEL", key]).await
    }
}
