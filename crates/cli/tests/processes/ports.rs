//! Ports that no other test on this machine is using, in this process or any other.

use std::fs::{self, File};
use std::net::TcpListener;

/// Below the ports that systems give to outgoing connections.
const FIRST: u16 = 12_000;
const BLOCKS: u16 = 300;
/// How many nodes a block has room for.
pub const NODES: u16 = 20;

/// The ports of up to [`NODES`] nodes, laid out as `skerry dev` does. They stay reserved while a
/// node is down, until this is dropped.
pub struct Ports {
    /// The first node's gRPC port.
    pub first: u16,
    _lock: File,
}

impl Ports {
    /// Takes the first block that is neither locked nor in use.
    pub fn reserve() -> Self {
        let user = rustix::process::getuid().as_raw();
        let locks = std::env::temp_dir().join(format!("skerry-test-ports-{user}"));
        fs::create_dir_all(&locks).unwrap();

        let reserve = |block: u16| {
            let first = FIRST + block / 5 * 300 + block % 5 * NODES;
            let lock = File::create(locks.join(first.to_string())).unwrap();
            lock.try_lock().ok()?;
            let ports = Self { first, _lock: lock };
            (0..NODES).all(|node| ports.are_free(node)).then_some(ports)
        };
        (0..BLOCKS).find_map(reserve).expect("some ports are free")
    }

    /// The gRPC address of a node, counted from 0.
    pub fn grpc(&self, node: u16) -> String {
        self.address(0, node)
    }

    /// Its Redis address.
    pub fn redis(&self, node: u16) -> String {
        self.address(100, node)
    }

    /// Its HTTP address.
    pub fn http(&self, node: u16) -> String {
        self.address(200, node)
    }

    fn address(&self, offset: u16, node: u16) -> String {
        assert!(node < NODES, "a block has room for {NODES} nodes");
        format!("127.0.0.1:{}", self.first + offset + node)
    }

    fn are_free(&self, node: u16) -> bool {
        let addresses = [self.grpc(node), self.redis(node), self.http(node)];
        addresses.iter().all(|it| TcpListener::bind(it).is_ok())
    }
}
