//! What the benchmarks here share with each other and with the `peers` crate.

// Each benchmark compiles all of this and uses a part.
#![allow(dead_code)]

pub mod keys;
pub mod phases;
pub mod resident;
pub mod threads;
pub mod zipf;
