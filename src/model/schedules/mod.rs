//! Hand-overs between threads, under schedules that shuttle chooses.
//!
//! Shuttle reports a lost wake-up as a deadlock. Run these with
//! `RUSTFLAGS="--cfg shuttle" cargo test --lib schedules`.

mod explore;
mod guards;
mod large;
mod loads;
mod readers;
