//! A near cache: local copies of the hot keys of a Redis or Valkey server, kept coherent by the
//! server's own invalidations. It is async, on tokio. Start at [`NearCache`].
//!
//! This needs the feature `redis`, and `rediss://` URLs need `redis-tls`.

// One rule holds throughout: a value is kept only while the connection that read it is known to be
// alive and tracking. From the top down:
//
// link      keeps a session going, with a heartbeat, and replaces it when it fails
// endpoint  knows where the server is, and opens sessions
// session   sends commands, and says which replies may be kept
// cluster   works out which of the cluster client's connections can be relied on
// tracking  drops local copies, as the server asks or when a session ends
mod builder;
mod cluster;
mod endpoint;
mod error;
mod link;
mod near_cache;
mod session;
mod settings;
mod tracking;

pub use self::builder::Builder;
pub use self::error::{Error, ErrorKind};
pub use self::near_cache::NearCache;
