//! The real engine under a simulated clock, network and disk.
