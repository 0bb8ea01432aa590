//! Which entry goes next. A policy sees slots and their metadata, and never a record's bytes.
//!
//! `interface` has what a segment asks of one, `choice` the public [`Policy`], and `any` the list that joins
//! them. `parts` holds what policies are built from. Everything else here is a policy.

mod any;
mod choice;
mod interface;
mod parts;

mod fifo_lru;
mod lfu;
mod lirs;
mod lru_k;
mod midpoint_lru;
mod s3fifo;
mod sampled_lru;
mod two_queue;

pub use self::any::AnyPolicy;
pub use self::choice::{ParsePolicyError, Policy};
pub use self::interface::{Arrival, Measure, Requirements, SlotPolicy};
pub use self::s3fifo::{Admission, S3Fifo, Verdict};
