//! The log against a model of it, on disks that lose and damage what they hold.

mod cleaning;
mod damage;
mod disk;
mod model;
mod power;
