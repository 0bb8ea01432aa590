//! The near cache, against real servers:
//!
//! ```text
//! cargo test --features redis-tls --test redis -- --include-ignored
//! ```
//!
//! A test's own thread blocks on servers, while a worker runs the near cache's tasks. Nothing is
//! timed: whatever should happen soon is polled for.

#[path = "../../examples/near_cache.rs"]
#[allow(dead_code, reason = "its `main` is not called")]
mod example;
#[path = "../common/redis_server.rs"]
mod redis_server;

mod addresses;
mod chaos;
mod cluster;
mod connecting;
mod failures;
mod healthy;
mod loads;
mod out_of_step;
mod races;
mod resharding;
mod sick;
mod support;
