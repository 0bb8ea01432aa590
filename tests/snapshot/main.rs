//! Saving and restoring, as a user meets them.

mod damage;
mod deadlines;
#[cfg(unix)]
mod files;
mod format;
mod loads;
mod memory;
mod spec;
mod support;
mod warmth;
