//! What one node of a cluster says of the whole.

use std::collections::HashSet;
use std::ops::RangeInclusive;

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

/// The nodes' ids, which outlast their addresses. Two views of one cluster have some in common.
pub type Names = HashSet<String>;

pub struct View {
    pub rank: Rank,
    /// It changes when the node gains a slot from another, or is promoted.
    pub own_epoch: u64,
    /// Runs of slots in order, each with its primary.
    pub primaries: Vec<(RangeInclusive<Slot>, Address)>,
    pub replicas: Vec<Address>,
    pub names: Names,
}

impl View {
    /// From the replies of `source` to `CLUSTER INFO` and `CLUSTER SLOTS`.
    pub fn parse(source: &Address, info: Value, slots: Value) -> Option<Self> {
        let info: String = parse(info)?;
        let field = |name| {
            Some(
                info.lines()
                    .find_map(|line| line.strip_prefix(name))?
                    .trim(),
            )
        };
        let number = |name| field(name).and_then(|it| it.parse().ok()).unwrap_or(0);
        let (mut primaries, mut replicas, mut names) = (Vec::new(), Vec::new(), Names::new());
        for run in items(slots)? {
            let mut run = items(run)?;
            let mut slot = || Slot::new(parse(run.next()?)?);
            let slots = slot()?..=slot()?;
            let mut nodes = run.map(|node| address(source, node, &mut names));
            primaries.extend(nodes.next()?.map(|primary| (slots, primary)));
            replicas.extend(nodes.flatten());
        }
        primaries.sort_unstable_by_key(|(slots, _)| *slots.start());
        Some(Self {
            rank: Rank {
                is_up: field("cluster_state:")? == "ok",
                epoch: number("cluster_current_epoch:"),
            },
            own_epoch: number("cluster_my_epoch:"),
            primaries,
            replicas,
            names,
        })
    }

    pub fn slots_of(&self, node: &Address) -> SlotSet {
        let mut set = SlotSet::NONE;
        let runs = self.primaries.iter().filter(|(_, primary)| primary == node);
        runs.for_each(|(slots, _)| set.insert_all(slots));
        set
    }
}

/// From a host, a port, an id, and then more that later servers add.
fn address(source: &Address, node: Value, names: &mut Names) -> Option<Address> {
    let mut node = items(node)?;
    let (host, port): (Option<String>, _) = (parse(node.next()?)?, parse(node.next()?)?);
    names.extend(node.next().and_then(parse));
    source.peer(&host.unwrap_or_default(), port)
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
