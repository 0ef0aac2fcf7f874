//! The gRPC services, generated from their .proto files.
