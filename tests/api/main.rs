//! The cache as its users meet it, a topic to a file. One program, so that it links once.

#[path = "../common/mod.rs"]
mod common;

mod boundary;
mod budget;
mod building;
mod calls;
mod contention;
mod curve;
mod expiry;
mod futures;
mod heap;
mod holding;
mod large;
mod large_updates;
mod listener;
mod long_keys;
mod order;
mod panics;
mod reclaiming;
mod reentry;
#[cfg(target_os = "linux")]
mod resident;
mod resize;
mod rules;
mod sharing;
mod sizes;
mod space;
mod threads;
mod update;
mod work;
