//! The cache as its users meet it, a topic to a file. One program, so that it links once.

#[path = "../common/mod.rs"]
mod common;

mod boundary;
mod building;
mod expiry;
mod futures;
mod large;
mod listener;
mod order;
mod panics;
mod reclaiming;
mod reentry;
#[cfg(target_os = "linux")]
mod resident;
mod resize;
mod rules;
mod sizes;
mod space;
mod threads;
mod update;
mod work;
