//! Which entry goes next. A policy sees slots and their metadata, and never a record's bytes.
//!
//! `interface` has the two traits, `choice` the public [`Policy`], and `any` the list that joins
//! them. `parts` holds what policies are built from. Everything else here is a policy.

mod any;
mod choice;
mod interface;
mod parts;
#[cfg(test)]
mod textbook;

mod fifo_lru;
mod lfu;
mod lirs;
mod lru_k;
mod midpoint_lru;
mod s3fifo;
mod sampled_lru;
mod two_queue;

pub use self::any::AnyPolicy;
pub use self::choice::{OutOfRange, ParsePolicyError, Policy};
pub use self::interface::{Arrival, Measure, QueuePolicy, Requirements, SlotPolicy, Verdict};
