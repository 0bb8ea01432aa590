//! A caching HTTP proxy for one origin. Start reading at `proxy`.

mod origin;
mod page;
mod proxy;
mod server;
mod snapshot;

pub use self::server::{Config, Server, capacity};
