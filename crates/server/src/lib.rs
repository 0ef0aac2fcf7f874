//! The threads and sockets of a node.
