//! Read-through: shared loads, failures, cancellation, and races with writers.

mod batches;
mod circles;
mod failures;
mod refresh;
mod runtime;
mod sharing;
mod support;
mod takeover;
mod user_code;
mod writers;
