//! Read-through: shared loads, failures, cancellation, and races with writers.

mod batches;
mod circles;
mod failures;
mod guards;
mod refresh;
mod runtime;
mod sharing;
mod support;
mod tags;
mod takeover;
mod user_code;
mod writers;
