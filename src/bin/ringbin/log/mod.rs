//! Turns the bytes of an access log into requests, in constant memory.
//!
//! Text passes through `decode` and `lines`, and `detect` looks at its first lines and chooses one of
//! the `formats`. Those with named fields give them to `columns` and `cells`, which know what each
//! means, and ask `web` if the row is a web request. All end as rows for the `recorder`, which makes
//! the requests.
//!
//! This module imports nothing from the rest of the program, so the fuzzer can build it alone.

mod cell;
mod cells;
mod columns;
mod decode;
mod detect;
mod fields;
mod formats;
mod lines;
mod names;
mod options;
mod pattern;
mod reader;
mod recorder;
mod request;
mod servers;
mod shape;
mod sizes;
mod summary;
mod time;
mod web;

pub use self::options::{Column, Format, Options, Role};
pub use self::pattern::Pattern;
pub use self::reader::{Reader, peek};
pub use self::request::*;
pub use self::servers::SERVERS;
pub use self::summary::Summary;
