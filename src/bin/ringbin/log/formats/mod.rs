//! A file for each format. A new one needs a `Format`, and its lines in `detect` and `reader`.
//! A server's text format needs only a row in `servers`.

pub mod blocks;
pub mod json;
pub mod keys;
mod members;
pub mod monitor;
pub mod oracle;
pub mod table;
pub mod text;
pub mod twitter;
pub mod w3c;
