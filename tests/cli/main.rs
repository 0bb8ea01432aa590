//! Drives the built `ringbin` binary as a user would.

mod bad_input;
mod formats;
mod released;
mod reports;
mod run;
mod support;
mod traces;
