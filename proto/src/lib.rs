//! The gRPC services, generated from their .proto files.
//!
//! The package `skerry.v1` is public. This crate is internal to Skerry, and may change in any
//! release.

#![expect(
    missing_docs,
    clippy::allow_attributes,
    clippy::allow_attributes_without_reason,
    reason = "the code is generated"
)]

/// The public API, for any language.
pub mod v1 {
    tonic::include_proto!("skerry.v1");

    /// The encoded `FileDescriptorSet` of this package, for reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("skerry.v1");
}

/// The protocol between the Rust client and a node.
pub mod native {
    tonic::include_proto!("skerry.native");
}
