//! Knowing which of the cluster client's connections a value may be kept from.
//!
//! That client opens, replaces and drops connections without a word, and tracking goes with each.
//! So every read also asks which connection served it, and its value is kept only if that one is
//! *watched*: tracking was turned on for it, and every heartbeat since has found it again. The
//! heartbeat also compares the map of slots, since a deposed primary may never hear of a write.

use std::sync::Arc;

use futures_util::future::{join_all, try_join, try_join_all};
use parking_lot::Mutex;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{ErrorKind, FromRedisValue, RedisError, RedisResult, Value, cmd, pipe};
use tokio::time::{Instant, timeout_at};

/// A node's name for itself, which outlasts its address and its restarts.
type NodeId = String;

/// A node's number for one connection to it.
type ClientId = u64;

/// A run of slots, and the primary that serves it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Slots {
    first: u16,
    last: u16,
    node: NodeId,
}

pub struct Primary {
    node: NodeId,
    /// Any one of its slots. To address the client by host and port would make it drop every
    /// connection whenever it lacks that one.
    slot: u16,
    pub address: Option<(String, u16)>,
}

/// For each primary, the connection that is watched, if any.
type Watched = Arc<[Option<ClientId>]>;

pub struct Cluster {
    pub connection: ClusterConnection,
    map: Vec<Slots>,
    pub primaries: Vec<Primary>,
    watched: Mutex<Watched>,
}

impl Cluster {
    /// Watches the primaries that answer by `deadline`. It fails only if they all refuse.
    pub async fn new(connection: ClusterConnection, deadline: Instant) -> RedisResult<Self> {
        let (map, primaries) = survey(connection.clone(), SingleNodeRoutingInfo::Random).await?;
        let cluster = Self {
            connection,
            map,
            watched: Mutex::new(primaries.iter().map(|_| None).collect()),
            primaries,
        };
        let mut refusals = cluster.watch_more(deadline).await;
        let all_refused = refusals.len() == cluster.primaries.len();
        refusals
            .pop()
            .filter(|_| all_refused)
            .map_or(Ok(cluster), Err)
    }

    /// Gives the replies to `GET` and `PTTL`, and whether a watched connection served them.
    pub async fn fetch(&self, key: &[u8]) -> RedisResult<(Value, i64, bool)> {
        // Taken first: a connection that is watched later may not have been tracking yet.
        let watched = self.watched();
        // While a slot moves, the client's ASKING covers one command, or one transaction.
        let mut request = pipe();
        request.atomic().cmd("GET").arg(key).cmd("PTTL").arg(key);
        request.cmd("CLUSTER").arg("MYID").cmd("CLIENT").arg("ID");
        // Routed here, since the client would take MYID for a key. All replies but EXEC's are
        // skipped.
        let route = SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
        let (skipped, mut connection) = (request.len() + 1, self.connection.clone());
        let mut replies = connection
            .route_pipeline(request, skipped, 1, route)
            .await?;
        let (value, ttl, node, client): (_, _, NodeId, _) =
            parse(replies.pop().unwrap_or(Value::Nil))?;
        let primary = self
            .primaries
            .binary_search_by(|primary| primary.node.cmp(&node));
        let is_watched = primary.is_ok_and(|at| watched[at] == Some(client));
        Ok((value, ttl, is_watched))
    }

    /// Whether every watched connection is still there, and the slots have not moved.
    ///
    /// The nodes take turns to give the map, which is long in a large cluster.
    pub async fn is_unchanged(&self, beat: usize) -> RedisResult<bool> {
        let watched = self.watched();
        let pairs = self.primaries.iter().zip(&*watched);
        let (primaries, clients): (Vec<&Primary>, Vec<&Option<ClientId>>) =
            pairs.filter(|(_, id)| id.is_some()).unzip();
        let witness = match beat.checked_rem(primaries.len()) {
            Some(turn) => primaries[turn].route(),
            None => SingleNodeRoutingInfo::Random,
        };
        let probes = try_join_all(primaries.iter().map(|primary| self.probe(primary)));
        let (found, (map, _)) = try_join(probes, survey(self.connection.clone(), witness)).await?;
        Ok(map == self.map && found.iter().eq(clients))
    }

    /// Tries until `deadline` to watch the primaries that are not watched, and gives any errors.
    pub async fn watch_more(&self, deadline: Instant) -> Vec<RedisError> {
        let mut watched = self.watched().to_vec();
        let pairs = self.primaries.iter().zip(&mut watched);
        let tries = pairs
            .filter(|(_, id)| id.is_none())
            .map(|(primary, id)| async move {
                let probed = timeout_at(deadline, self.probe(primary)).await.ok()?;
                probed.map(|found| *id = found).err()
            });
        let errors = join_all(tries).await;
        *self.watched.lock() = watched.into();
        errors.into_iter().flatten().collect()
    }

    fn watched(&self) -> Watched {
        Arc::clone(&self.watched.lock())
    }

    /// Turns tracking on for the connection to `primary`, and identifies it. Gives `None` if the
    /// client fell back on another node, or the node is cut off from its cluster.
    async fn probe(&self, primary: &Primary) -> RedisResult<Option<ClientId>> {
        let mut request = pipe();
        request
            .cmd("CLIENT")
            .arg("TRACKING")
            .arg("ON")
            .cmd("CLIENT")
            .arg("ID");
        request
            .cmd("CLUSTER")
            .arg("MYID")
            .cmd("CLUSTER")
            .arg("INFO");
        let (count, mut connection) = (request.len(), self.connection.clone());
        let replies = connection
            .route_pipeline(request, 0, count, primary.route())
            .await?;
        let ((), client, node, info): (_, _, NodeId, String) = parse(Value::Array(replies))?;
        Ok((node == primary.node && info.contains("cluster_state:ok")).then_some(client))
    }
}

impl Primary {
    fn route(&self) -> SingleNodeRoutingInfo {
        SingleNodeRoutingInfo::SpecificNode(Route::new(self.slot, SlotAddr::Master))
    }
}

/// One node's view of the slots, in order, and of the primaries, in order of their ids.
async fn survey(
    mut connection: ClusterConnection,
    witness: SingleNodeRoutingInfo,
) -> RedisResult<(Vec<Slots>, Vec<Primary>)> {
    let mut request = cmd("CLUSTER");
    request.arg("SLOTS");
    let reply = connection.route_command(request, RoutingInfo::SingleNode(witness));
    let (mut map, mut primaries) = (Vec::new(), Vec::new());
    for run in parse::<Vec<Value>>(reply.await?)? {
        let [first, last, primary] = leading(run)?;
        let [host, port, node] = leading(primary)?;
        let (first, last, node): (_, _, NodeId) = (parse(first)?, parse(last)?, parse(node)?);
        // A node that does not know its own host gives a null or nothing.
        let host = parse::<String>(host).ok().filter(|host| !host.is_empty());
        primaries.push(Primary {
            node: node.clone(),
            slot: first,
            address: host.zip(parse(port).ok()),
        });
        map.push(Slots { first, last, node });
    }
    map.sort_unstable();
    primaries.sort_unstable_by(|a, b| a.node.cmp(&b.node));
    primaries.dedup_by(|a, b| a.node == b.node);
    Ok((map, primaries))
}

/// The first items of an array, to which later servers add more.
fn leading<const N: usize>(array: Value) -> RedisResult<[Value; N]> {
    let mut items: Vec<Value> = parse(array)?;
    items.truncate(N);
    let short = (
        ErrorKind::UnexpectedReturnType,
        "CLUSTER SLOTS gave too short an entry",
    );
    items.try_into().map_err(|_| short.into())
}

fn parse<T: FromRedisValue>(reply: Value) -> RedisResult<T> {
    Ok(T::from_redis_value(reply.extract_error()?)?)
}
