#![doc = include_str!("../README.md")]

mod catalog;
mod database;
mod monitor;
mod routes;
mod server;
mod snapshot;

pub use catalog::{LIFETIME, REFRESH_WINDOW, cache_builder};
pub use server::{Config, Server};
