//! One connection to a server or cluster, from its opening until anything casts doubt on it.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerErrorKind, Value};
use redis::{cmd, pipe};

use super::cluster::Cluster;
use super::tracking::Tracking;
use crate::Loaded;
use crate::store::Time;

/// What `PTTL` says of a key with no deadline. Below it, the key has gone since the `GET`.
const NO_DEADLINE: i64 = -1;

pub enum Peer {
    /// This connection never reconnects, so tracking is turned on once.
    Server(MultiplexedConnection),
    Cluster(Cluster),
}

pub struct Session {
    pub peer: Peer,
    pub tracking: Arc<Tracking>,
}

impl Session {
    /// Whether calls should use this session, or wait for the next.
    ///
    /// A cluster's goes on serving, with nothing kept, since most of its nodes are likely well.
    pub fn takes_calls(&self) -> bool {
        matches!(self.peer, Peer::Cluster(_)) || !self.tracking.is_lost()
    }

    /// Reads `key`, and says how long the value may be kept.
    pub async fn fetch(&self, key: &[u8]) -> RedisResult<Option<Loaded>> {
        let sent = self.tracking.local().clock().now();
        let reply = match &self.peer {
            Peer::Server(connection) => {
                let (mut request, mut connection) = (pipe(), connection.clone());
                request.cmd("GET").arg(key).cmd("PTTL").arg(key);
                let reply = request.query_async(&mut connection).await;
                reply.map(|(value, ttl)| (value, ttl, true))
            }
            Peer::Cluster(cluster) => cluster.fetch(key).await,
        };
        let loaded = reply.and_then(|(value, ttl, tracked)| {
            let value = match value {
                Value::BulkString(value) => Loaded::from(value),
                Value::Nil => return Ok(None),
                _ => return Err((ErrorKind::UnexpectedReturnType, "GET gave no string").into()),
            };
            Ok(Some(value.not_after(match ttl {
                _ if !tracked || self.tracking.is_lost() => sent,
                NO_DEADLINE => Time::NEVER,
                // The server may report an expiry late, and the reply may have been slow.
                left => sent.after(Duration::from_millis(left.try_into().unwrap_or(0))),
            })))
        });
        loaded.inspect_err(|error| self.heed(error))
    }

    pub async fn send<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let reply = match &self.peer {
            Peer::Server(connection) => command.query_async(&mut connection.clone()).await,
            Peer::Cluster(cluster) => command.query_async(&mut cluster.connection.clone()).await,
        };
        reply.inspect_err(|error| self.heed(error))
    }

    /// Ends the session if `error` shows that the connection is no good.
    fn heed(&self, error: &RedisError) {
        let is_single = matches!(self.peer, Peer::Server(_));
        let is_fatal = match error.kind() {
            // Replies may be out of step with requests.
            ErrorKind::Parse | ErrorKind::UnexpectedReturnType => true,
            // After a failover, the same name leads to the new primary.
            ErrorKind::Server(ServerErrorKind::ReadOnly) => is_single,
            _ => is_single && error.is_unrecoverable_error(),
        };
        if is_fatal {
            self.tracking.lose();
        }
    }

    /// Whether everything that was kept is still tracked. Replies come in order, so an answer also
    /// shows that all earlier invalidations have arrived.
    pub async fn is_sound(&self, beat: usize) -> bool {
        match &self.peer {
            Peer::Server(_) => self.send::<()>(&cmd("PING")).await.is_ok(),
            Peer::Cluster(cluster) => cluster.is_unchanged(beat).await.unwrap_or(false),
        }
    }
}
