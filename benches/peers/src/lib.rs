//! Measures ringbin beside other caches.
//!
//! From the bottom up: [`stores`] puts each cache behind one trait, a [`rig`] drives one of them,
//! a [`worker`] is a process that holds one rig, a [`race`] alternates among workers, and each of
//! the [`sections`] turns its figures into part of the [`report`]. For keys and values of
//! many lengths, [`calls`] takes the place of the stores and the rig, as [`typed`] does for
//! structs, [`large`] for large values and [`pauses`] for the slowest inserts.

#![deny(unsafe_code)]

pub mod calls;
pub mod clock;
#[path = "../../common/mod.rs"]
pub mod common;
pub mod contender;
pub mod large;
pub mod pauses;
pub mod race;
pub mod report;
pub mod rig;
pub mod sections;
pub mod settings;
pub mod stores;
pub mod traces;
pub mod typed;
pub mod worker;
