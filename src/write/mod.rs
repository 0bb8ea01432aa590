//! The way of every write: lock the key's segment, change it, and tell the listener afterwards.
//!
//! Most entries are stored under the first lock that their call takes (`insert`). One that is large,
//! or needs room from other segments, lets go of the lock, gets what it needs and tries again
//! (`pending`). No lock is held while a write waits, copies a large value or runs the listener.

mod insert;
mod listener;
mod patrol;
mod pending;
mod pieces;
mod update;
mod writer;

pub use self::listener::{Listener, Notifier};
pub use self::pending::Intent;
pub use self::update::Update;
pub use self::writer::Writer;
