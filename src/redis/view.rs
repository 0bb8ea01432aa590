//! What one node of a cluster says of the whole.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use redis::{FromRedisValue, Value};

use super::endpoint::Address;
use super::slot::{Slot, SlotSet};

/// How far a view is to be believed beside another. Gossip takes a while, and a node that is cut
/// off hears none.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Whether it takes the cluster to be up.
    pub is_up: bool,
    epoch: u64,
}

/// A node's id, which outlasts its address.
pub type Name = Arc<str>;

/// Two views of one cluster have some in common.
pub type Names = HashSet<Name>;

pub struct View {
    pub rank: Rank,
    /// It changes when the node gains a slot from another, or is promoted.
    pub own_epoch: u64,
    /// Unless the user may not ask for it, and there are others that it could be.
    pub own_name: Option<Name>,
    /// Runs of slots in order, each with its primary.
    pub primaries: Vec<(RangeInclusive<Slot>, Name)>,
    pub replicas: Vec<Address>,
    /// Every primary and replica, and where it is said to be.
    pub nodes: HashMap<Name, Option<Address>>,
}

impl View {
    /// From the replies of `source` to `CLUSTER INFO`, `CLUSTER SLOTS` and any `CLUSTER MYID`.
    pub fn parse(source: &Address, info: Value, slots: Value, id: Option<Value>) -> Option<Self> {
        let info: String = parse(info)?;
        let field = |name| {
            Some(
                info.lines()
                    .find_map(|line| line.strip_prefix(name))?
                    .trim(),
            )
        };
        let number = |name| field(name).and_then(|it| it.parse().ok()).unwrap_or(0);
        let (mut primaries, mut replicas, mut nodes) = (Vec::new(), Vec::new(), HashMap::new());
        for run in items(slots)? {
            let mut run = items(run)?;
            let mut slot = || Slot::new(parse(run.next()?)?);
            let slots = slot()?..=slot()?;
            let mut listed = run.map(|it| node(source, it));
            if let Some((name, address)) = listed.next()? {
                primaries.push((slots, Arc::clone(&name)));
                nodes.insert(name, address);
            }
            for (name, address) in listed.flatten() {
                replicas.extend(address.clone());
                nodes.insert(name, address);
            }
        }
        primaries.sort_unstable_by_key(|(slots, _)| *slots.start());
        let is_alone = number("cluster_known_nodes:") == 1;
        let only = || nodes.keys().next().filter(|_| is_alone).cloned();
        let own_name = id.and_then(parse::<String>).map(Name::from).or_else(only);
        Some(Self {
            rank: Rank {
                is_up: field("cluster_state:")? == "ok",
                epoch: number("cluster_current_epoch:"),
            },
            own_epoch: number("cluster_my_epoch:"),
            own_name,
            primaries,
            replicas,
            nodes,
        })
    }

    pub fn address_of(&self, node: &Name) -> Option<&Address> {
        self.nodes.get(node)?.as_ref()
    }

    /// There may be two, if one has taken the address that the other has left.
    pub fn names_at(&self, address: &Address) -> impl Iterator<Item = &Name> {
        let is_there =
            move |(name, at): (_, &Option<_>)| (at.as_ref() == Some(address)).then_some(name);
        self.nodes.iter().filter_map(is_there)
    }

    pub fn slots_of(&self, node: &Name) -> SlotSet {
        let mut set = SlotSet::NONE;
        let runs = self.primaries.iter().filter(|(_, primary)| primary == node);
        runs.for_each(|(slots, _)| set.insert_all(slots));
        set
    }
}

/// From a host, a port, an id, and then more that later servers add.
fn node(source: &Address, node: Value) -> Option<(Name, Option<Address>)> {
    let mut node = items(node)?;
    let (host, port): (Option<String>, _) = (parse(node.next()?)?, parse(node.next()?)?);
    let address = source.peer(&host.unwrap_or_default(), port);
    let name: Option<String> = node.next().and_then(parse);
    let name = name.or_else(|| address.as_ref().map(Address::to_string))?;
    Some((name.into(), address))
}

fn items(array: Value) -> Option<impl Iterator<Item = Value>> {
    match array {
        Value::Array(items) => Some(items.into_iter()),
        _ => None,
    }
}

fn parse<T: FromRedisValue>(value: Value) -> Option<T> {
    T::from_redis_value(value).ok()
}
