//! A near cache: local copies of the hot keys of a Redis or Valkey server, kept coherent by the
//! server's own invalidations. It is async, on tokio. Start at [`NearCache`].
//!
//! This needs the feature `redis`, and `rediss://` URLs need `redis-tls`.

// One rule holds throughout: a value is kept only while the connection that read it is known to be
// alive and tracking, and its node to serve the key. The client library gives plain connections, and
// the routing is ours: its cluster client replaces connections without a word, sends ASKING apart
// from its command, and falls back on a node at random. From the top down:
//
// near_cache  the public calls, and their local hits
// remote      the rest of each call; `fills` orders a loaded value against this process's writes
// router      takes commands to their nodes, and follows redirects
// topology    knows the nodes, and which serves each slot
// members     knows at which address each node is
// node        keeps one node connected, with a heartbeat
// connection  exchanges commands for replies, and knows the slots that it has read from
// copies      drops local copies
mod builder;
mod command;
mod connection;
mod copies;
mod endpoint;
mod error;
mod fills;
mod members;
mod near_cache;
mod node;
mod remote;
mod router;
mod settings;
mod slot;
mod stats;
mod topology;
mod view;

pub use self::builder::Builder;
pub use self::error::{Error, ErrorKind, LoadError};
pub use self::near_cache::NearCache;
pub use self::stats::NearStats;
