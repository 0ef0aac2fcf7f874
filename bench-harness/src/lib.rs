//! Load, comparison and fault runs against real clusters.
