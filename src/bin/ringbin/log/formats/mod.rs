//! A file for each format. A new one needs a `Format`, and its lines in `detect` and `reader`.

pub mod access;
pub mod blocks;
pub mod json;
pub mod keys;
pub mod monitor;
pub mod oracle;
pub mod table;
pub mod twitter;
