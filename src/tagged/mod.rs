//! Entries that can be invalidated by tag, in constant time.
//!
//! Each tag has a random *token*, which is an ordinary entry, and an entry keeps the tokens of its tags
//! behind its value. To invalidate a tag is to give it another token. An entry is valid only while all its
//! tokens are current, so a token that is evicted loses entries early, and never gives a wrong one.
//!
//! A load learns its tags only when it ends, so tokens cannot say what was invalidated meanwhile. The
//! `journal` does.

mod handle;
mod journal;
mod layout;

pub use self::handle::{TagGuard, Tagged};
