//! Proxies that stand in front of the nodes, so that links can be cut without root.
//!
//! A node advertises its proxy's address, so peers and clients all come through it. The proxy asks
//! `/proc` which process a connection comes from. A cut holds up the bytes from one node to
//! another, as a network that drops packets does. Clients are never cut off, so they can still ask
//! a leader that has been deposed behind its back.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use super::process::free_address;
use crate::lock;

/// The links that are cut, each from one node to another, by their positions.
pub type Cuts = BTreeSet<(usize, usize)>;

pub struct Network {
    runtime: Runtime,
    links: Arc<Links>,
}

struct Links {
    cuts: watch::Sender<Cuts>,
    /// Each node's process.
    processes: Mutex<BTreeMap<usize, u32>>,
}

impl Network {
    pub fn new() -> Result<Self> {
        let mut runtime = Builder::new_multi_thread();
        Ok(Self {
            runtime: runtime.worker_threads(1).enable_all().build()?,
            links: Arc::new(Links {
                cuts: watch::Sender::default(),
                processes: Mutex::default(),
            }),
        })
    }

    /// Starts a proxy for the node that listens at `behind`, and gives its address.
    pub fn add_proxy(&self, node: usize, behind: SocketAddr) -> Result<SocketAddr> {
        let address = free_address()?;
        let listener = self.runtime.block_on(TcpListener::bind(address))?;
        let links = Arc::clone(&self.links);

        self.runtime.spawn(async move {
            loop {
                if let Ok((caller, _)) = listener.accept().await {
                    tokio::spawn(Arc::clone(&links).relay(caller, node, behind));
                }
            }
        });
        Ok(address)
    }

    /// Notes which process a node now is.
    pub fn identify(&self, node: usize, process: u32) {
        lock(&self.links.processes).insert(node, process);
    }

    /// Cuts these links, and heals all others.
    pub fn cut(&self, cuts: Cuts) {
        self.links.cuts.send_replace(cuts);
    }
}

impl Links {
    async fn relay(
        self: Arc<Self>,
        mut caller: TcpStream,
        node: usize,
        behind: SocketAddr,
    ) -> std::io::Result<()> {
        let mut callee = TcpStream::connect(behind).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;

        let ends = [caller.peer_addr()?, caller.local_addr()?];
        let processes = lock(&self.processes).clone();
        let origin = tokio::task::spawn_blocking(move || origin(ends, &processes)).await?;

        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
        tokio::try_join!(
            self.pump(from_caller, to_callee, origin.map(|origin| (origin, node))),
            self.pump(from_callee, to_caller, origin.map(|origin| (node, origin))),
        )?;
        Ok(())
    }

    async fn pump(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        link: Option<(usize, usize)>,
    ) -> std::io::Result<()> {
        let mut cuts = self.cuts.subscribe();
        let mut buffer = vec![0; 64 << 10];
        loop {
            let read = from.read(&mut buffer).await;
            // Not even the news that the connection has ended crosses a cut.
            let is_whole = |cuts: &Cuts| link.is_none_or(|link| !cuts.contains(&link));
            let _ = cuts.wait_for(is_whole).await;

            match read? {
                0 => return to.shutdown().await,
                length => to.write_all(&buffer[..length]).await?,
            }
        }
    }
}

/// The node that holds the socket between these local and remote addresses, if any does.
fn origin(ends: [SocketAddr; 2], processes: &BTreeMap<usize, u32>) -> Option<usize> {
    let ends = ends.map(|end| match end {
        SocketAddr::V4(end) => {
            format!(
                "{:08X}:{:04X}",
                u32::from_ne_bytes(end.ip().octets()),
                end.port()
            )
        }
        SocketAddr::V6(_) => String::new(),
    });
    let sockets = fs::read_to_string("/proc/net/tcp").ok()?;
    let socket = sockets.lines().find_map(|line| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let inode = *columns.get(9)?;
        (columns[1..3] == ends && inode != "0").then(|| format!("socket:[{inode}]"))
    })?;

    let holds_it = |process: u32| {
        let files = fs::read_dir(format!("/proc/{process}/fd")).into_iter();
        (files.flatten().flatten())
            .any(|file| fs::read_link(file.path()).is_ok_and(|target| *target == *socket))
    };
    let mut processes = processes.iter();
    processes.find_map(|(&node, &process)| holds_it(process).then_some(node))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_cut_holds_up_one_direction_until_it_is_healed() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let network = Network::new().unwrap();
        let proxy = network.add_proxy(1, listener.local_addr().unwrap());
        network.identify(0, std::process::id());
        network.cut([(0, 1)].into());

        let mut caller = std::net::TcpStream::connect(proxy.unwrap()).unwrap();
        let (mut callee, _) = listener.accept().unwrap();
        let mut byte = [0];
        caller.write_all(b"a").unwrap();
        callee.write_all(b"b").unwrap();
        caller.read_exact(&mut byte).unwrap();
        assert_eq!(&byte, b"b");

        let brief = Some(Duration::from_millis(100));
        callee.set_read_timeout(brief).unwrap();
        assert!(callee.read_exact(&mut byte).is_err());

        network.cut(Cuts::new());
        callee.set_read_timeout(None).unwrap();
        callee.read_exact(&mut byte).unwrap();
        assert_eq!(&byte, b"a");
    }
}
