//! The nodes, and which of them serves each slot.
//!
//! Every node's heartbeat brings its view of the cluster, and the map follows those that no
//! connected node outranks. A wrong map costs only a redirect, since a node refuses what is not its
//! own.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::select_ok;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::copies::Copies;
use super::endpoint::{Address, Endpoint};
use super::error::Error;
use super::node::{Context, News, Node};
use super::slot::Slot;
use super::view::{Rank, View};

/// A node with no slots is kept for this long after it was wanted: it may be importing its first.
const LINGER: Duration = Duration::from_secs(10);

pub struct Topology {
    pub context: Arc<Context>,
    /// No node is dropped under this lock, since that runs the local cache's listener.
    map: RwLock<Map>,
}

#[derive(Default)]
struct Map {
    members: HashMap<Address, Member>,
    /// Runs of slots, in order.
    runs: Vec<(RangeInclusive<Slot>, Arc<Node>)>,
    /// What redirects have said since.
    moved: HashMap<Slot, Arc<Node>>,
    /// Whom to ask, with the seeds, if no member answers.
    replicas: Vec<Address>,
}

struct Member {
    node: Arc<Node>,
    /// That of its latest view.
    rank: Rank,
    /// When it was last redirected to, or turned to for want of others.
    wanted: Option<Instant>,
}

impl Topology {
    /// Ready once any one of the seeds has answered.
    pub async fn connect(endpoint: Endpoint, copies: Arc<Copies>) -> Result<Arc<Self>, Error> {
        let runtime = Handle::try_current().map_err(|_| Error::no_runtime())?;
        let (news, mut inbox) = mpsc::unbounded_channel();
        let context = Arc::new(Context {
            endpoint,
            copies,
            runtime,
            news,
            names: Mutex::default(),
        });
        let map = RwLock::default();
        let topology = Arc::new(Self { context, map });
        let (context, seeds) = (&topology.context, topology.context.endpoint.seeds());
        let start = |seed| Arc::clone(&topology.map.write().member(context, seed).node);
        let seeds: Vec<_> = seeds.map(start).collect();
        select_ok(seeds.iter().map(|seed| Box::pin(seed.connection()))).await?;
        if context.endpoint.is_cluster {
            while let Some(news) = inbox.recv().await {
                if let News::View(source, view) = news {
                    topology.adopt(&source, view);
                    break;
                }
            }
            context
                .runtime
                .spawn(follow(Arc::downgrade(&topology), inbox));
        }
        Ok(topology)
    }

    /// `None` if no node is known to serve `key`.
    pub fn owner(&self, key: &[u8]) -> Option<Arc<Node>> {
        let map = self.map.read();
        if !self.context.endpoint.is_cluster {
            return map.members.values().next().map(|it| Arc::clone(&it.node));
        }
        let slot = Slot::of(key);
        let run = map.runs.partition_point(|(slots, _)| *slots.end() < slot);
        let run = map.runs.get(run).filter(|(slots, _)| slots.contains(&slot));
        map.moved.get(&slot).or(run.map(|(_, node)| node)).cloned()
    }

    /// The node that a redirect names, and from now on the owner of any slot that has `moved`.
    pub fn redirect(&self, address: Address, moved: Option<Slot>) -> Arc<Node> {
        let mut map = self.map.write();
        let member = map.member(&self.context, address);
        member.wanted = Some(Instant::now());
        let node = Arc::clone(&member.node);
        map.moved
            .extend(moved.map(|slot| (slot, Arc::clone(&node))));
        node
    }

    /// Asks the nodes for their views without waiting for their heartbeats, and if none takes
    /// the cluster to be up, asks whoever else may be there.
    pub fn look_again(&self) {
        let mut map = self.map.write();
        map.members.values().for_each(|member| member.node.hurry());
        if !map.connected().any(|member| member.rank.is_up) {
            for address in self.context.endpoint.seeds().chain(map.replicas.clone()) {
                map.member(&self.context, address).wanted = Some(Instant::now());
            }
        }
    }

    fn adopt(&self, source: &Address, view: View) {
        let mut map = self.map.write();
        let Some(member) = map.members.get_mut(source) else {
            return;
        };
        member.rank = view.rank;
        if map.connected().any(|member| member.rank > view.rank) {
            return;
        }
        let node =
            |map: &mut Map, at: &Address| Arc::clone(&map.member(&self.context, at.clone()).node);
        let runs = view.primaries.iter();
        map.runs = runs
            .map(|(slots, at)| (slots.clone(), node(&mut map, at)))
            .collect();
        map.moved.clear();
        if view.rank.is_up {
            map.replicas.clone_from(&view.replicas);
        }

        let others = map.members.values().filter(|it| it.node.address != *source);
        let others: Vec<_> = others.filter_map(|it| it.node.connection_now()).collect();
        let primaries: HashSet<_> = view.primaries.iter().map(|(_, at)| at).collect();
        let retired: Vec<_> = (map.members)
            .extract_if(|address, member| {
                let lingers = member.wanted.is_some_and(|it| it.elapsed() < LINGER);
                // In a cluster that has no slots yet, somebody must be left to ask.
                !(primaries.contains(address) || lingers || primaries.is_empty())
            })
            .collect();
        drop(map);
        drop(retired);
        // A deposed primary may be the last to hear of it.
        for other in others {
            other.tracking.keep_only(&view.slots_of(&other.address));
        }
    }
}

impl Map {
    fn member(&mut self, context: &Arc<Context>, address: Address) -> &mut Member {
        self.members
            .entry(address)
            .or_insert_with_key(|address| Member {
                node: Node::start(context, address.clone()),
                rank: Rank::default(),
                wanted: None,
            })
    }

    fn connected(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|it| it.node.is_connected())
    }
}

/// Ends with the topology and its nodes' tasks, which have the only senders.
async fn follow(topology: Weak<Topology>, mut inbox: mpsc::UnboundedReceiver<News>) {
    while let Some(news) = inbox.recv().await
        && let Some(topology) = topology.upgrade()
    {
        match news {
            News::View(source, view) => topology.adopt(&source, view),
            News::Down => topology.look_again(),
        }
    }
}
