//! Answers "how much memory?" with no sizes given.
//!
//! A first pass, the `survey`, finds what a cache without bounds would do. The `search` then runs
//! real caches of sizes below that.

mod search;
mod survey;

pub use self::search::{Advice, advise};
