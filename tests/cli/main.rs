//! Drives the built `ringbin` binary as a user would.

mod advice;
mod bad_input;
mod formats;
mod operations;
mod released;
mod reports;
mod run;
mod servers;
mod support;
mod traces;
mod web;
