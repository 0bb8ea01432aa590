//! The nodes, and which of them serves each slot.
//!
//! Every node's heartbeat brings its view of the cluster, and the map follows those that no
//! connected node outranks. A view says only who serves a slot: where that node is to be found is
//! for [`Members`]. A wrong map costs only a redirect, since a node refuses what is not its own.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use futures_util::future::select_ok;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::copies::Copies;
use super::endpoint::{Address, Endpoint};
use super::error::Error;
use super::members::Members;
use super::node::{Context, News, Node};
use super::slot::Slot;
use super::view::{Name, View};

pub struct Topology {
    pub context: Arc<Context>,
    /// No node is dropped under this lock, since that runs the local cache's listener.
    map: RwLock<Map>,
}

#[derive(Default)]
struct Map {
    members: Members,
    /// Runs of slots in order, from the view that was last followed.
    primaries: Vec<(RangeInclusive<Slot>, Name)>,
    /// The same, with the way to each.
    runs: Vec<(RangeInclusive<Slot>, Arc<Node>)>,
    /// What redirects have said since.
    moved: HashMap<Slot, Arc<Node>>,
    /// Whom to ask, with the seeds, if no member answers.
    replicas: Vec<Address>,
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
        let start = |seed| Arc::clone(topology.map.write().members.start(context, seed));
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
            return map.members.nodes().next().cloned();
        }
        let slot = Slot::of(key);
        let run = map.runs.partition_point(|(slots, _)| *slots.end() < slot);
        let run = map.runs.get(run).filter(|(slots, _)| slots.contains(&slot));
        map.moved.get(&slot).or(run.map(|(_, node)| node)).cloned()
    }

    /// The node that `source` means by `address`, and from now on the owner of any slot that has
    /// `moved`.
    pub fn redirect(&self, source: &Address, address: Address, moved: Option<Slot>) -> Arc<Node> {
        let mut map = self.map.write();
        let address = map.members.meant_by(source, &address).unwrap_or(address);
        let node = map.members.want(&self.context, address);
        map.moved
            .extend(moved.map(|slot| (slot, Arc::clone(&node))));
        node
    }

    /// Asks the nodes for their views without waiting for their heartbeats, and if none takes
    /// the cluster to be up, asks whoever else may be there.
    pub fn look_again(&self) {
        let mut map = self.map.write();
        map.members.nodes().for_each(|node| node.hurry());
        if !map.members.best_rank().is_up {
            for address in self.context.endpoint.seeds().chain(map.replicas.clone()) {
                map.members.want(&self.context, address);
            }
        }
    }

    fn adopt(&self, source: &Address, view: View) {
        let (mut map, view) = (self.map.write(), Arc::new(view));
        if !map.members.hear(source, &view) {
            return;
        }
        let mut others = Vec::new();
        if view.rank >= map.members.best_rank() {
            map.primaries.clone_from(&view.primaries);
            map.moved.clear();
            if view.rank.is_up {
                map.replicas.clone_from(&view.replicas);
            }
            let nodes = map.members.nodes().filter(|it| it.address != *source);
            others.extend(nodes.filter_map(|it| it.connection_now().zip(it.name())));
        }
        drop(map);
        // Even a view that is outranked shows who is at its address.
        self.reroute(Some(source));
        // A deposed primary may be the last to hear of it.
        for (other, name) in others {
            other.tracking.keep_only(&view.slots_of(&name));
        }
    }

    /// Finds the way to each primary, and lets go of the addresses that are of no more use.
    fn reroute(&self, source: Option<&Address>) {
        let mut guard = self.map.write();
        let map = &mut *guard;
        let names: HashSet<_> = map.primaries.iter().map(|(_, name)| name).collect();
        let (ways, retired) = map.members.locate(&self.context, &names, source);
        let runs = map.primaries.iter();
        map.runs = runs
            .filter_map(|(slots, name)| Some((slots.clone(), Arc::clone(ways.get(name)?))))
            .collect();
        map.moved
            .retain(|_, node| !retired.iter().any(|it| Arc::ptr_eq(it, node)));
        drop(guard);
        drop(retired);
    }
}

/// Ends with the topology and its nodes' tasks, which have the only senders.
async fn follow(topology: Weak<Topology>, mut inbox: mpsc::UnboundedReceiver<News>) {
    while let Some(news) = inbox.recv().await
        && let Some(topology) = topology.upgrade()
    {
        match news {
            News::View(source, view) => topology.adopt(&source, view),
            News::Down => {
                topology.reroute(None);
                topology.look_again();
            }
        }
    }
}
