//! The addresses that are in use, and which node is at each.
//!
//! Nodes disagree about addresses: one that restarts elsewhere goes on naming its old address for
//! itself, and its peers learn the new one in their own time. So a node is where it answers, and
//! what the views say is only where to look. No choice depends on which view came last.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::endpoint::Address;
use super::node::{Context, Node};
use super::view::{Name, Rank, View};

/// A node with no slots is kept for this long after it was wanted: it may be importing its first.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Members(HashMap<Address, Member>);

struct Member {
    node: Arc<Node>,
    /// Its latest.
    view: Option<Arc<View>>,
    /// When it was last redirected to, or turned to for want of others.
    wanted: Option<Instant>,
}

/// What an address has shown of the node that is sought there, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    SomeoneElse,
    Down,
    Untried,
    Answers,
}

/// A member whose view is current, by its name if that is known.
struct Witness(Option<Name>, Arc<View>);

impl Members {
    pub fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.0.values().map(|it| &it.node)
    }

    pub fn start(&mut self, context: &Arc<Context>, address: Address) -> &Arc<Node> {
        &self.member(context, address).node
    }

    /// Keeps the node at `address` for a while, even if it has no slots.
    pub fn want(&mut self, context: &Arc<Context>, address: Address) -> Arc<Node> {
        let member = self.member(context, address);
        member.wanted = Some(Instant::now());
        Arc::clone(&member.node)
    }

    fn member(&mut self, context: &Arc<Context>, address: Address) -> &mut Member {
        self.0.entry(address).or_insert_with_key(|address| Member {
            node: Node::start(context, address.clone()),
            view: None,
            wanted: None,
        })
    }

    fn views(&self) -> impl Iterator<Item = &Arc<View>> {
        self.0.values().filter_map(Member::current_view)
    }

    pub fn best_rank(&self) -> Rank {
        self.views().map(|it| it.rank).max().unwrap_or_default()
    }

    /// Takes in a view, and with it who is at `source`. Says whether that is still a member.
    pub fn hear(&mut self, source: &Address, view: &Arc<View>) -> bool {
        let Some(member) = self.0.get_mut(source) else {
            return false;
        };
        member.view = Some(Arc::clone(view));
        let node = Arc::clone(&member.node);
        let expected = || node.name().filter(|it| view.address_of(it) == Some(source));
        let name = view.own_name.clone().or_else(expected);
        if let Some(name) = name.or_else(|| self.most_placed_at(source)) {
            node.set_name(name);
        }
        true
    }

    /// Who is at `address`, by the word of most views. It is for users who may not ask the node.
    fn most_placed_at(&self, address: &Address) -> Option<Name> {
        let mut votes = HashMap::<_, usize>::new();
        for name in self.views().flat_map(|view| view.names_at(address)) {
            *votes.entry(name).or_default() += 1;
        }
        let most = votes.into_iter().max_by_key(|&(name, votes)| (votes, name));
        most.map(|(name, _)| Arc::clone(name))
    }

    /// Where the peer that `source` places at `address` answers, if that is only somewhere else.
    pub fn meant_by(&self, source: &Address, address: &Address) -> Option<Address> {
        let source = self.0.get(source)?;
        let mut names = source.view.as_ref()?.names_at(address);
        let name = names.find(|&name| source.node.name().as_ref() != Some(name))?;
        let answers = |at: &&Address| self.evidence(name, at) == Evidence::Answers;
        std::iter::once(address)
            .chain(self.0.keys())
            .find(answers)
            .cloned()
    }

    fn evidence(&self, name: &Name, address: &Address) -> Evidence {
        let Some(member) = self.0.get(address) else {
            return Evidence::Untried;
        };
        match (member.current_view(), member.node.name()) {
            // A blank node may have taken the address, and not have said who it is.
            (Some(view), Some(it)) if it == *name && view.nodes.contains_key(name) => {
                Evidence::Answers
            }
            (Some(_), _) => Evidence::SomeoneElse,
            (None, _) if member.node.is_down() => Evidence::Down,
            (None, _) => Evidence::Untried,
        }
    }

    /// The way to each of `names`, and the nodes that are no longer members. The view from `source`
    /// has only just come, so it counts even if its connection has since been lost.
    pub fn locate(
        &mut self,
        context: &Arc<Context>,
        names: &HashSet<&Name>,
        source: Option<&Address>,
    ) -> (HashMap<Name, Arc<Node>>, Vec<Arc<Node>>) {
        let (mut witnesses, mut known) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for (address, Member { node, view, .. }) in &self.0 {
            if node.is_connected() || source == Some(address) {
                witnesses.extend(view.clone().map(|view| Witness(node.name(), view)));
            }
            if let Some(name) = node.name() {
                known.entry(name).or_default().push(address.clone());
            }
        }
        let (mut ways, mut in_use) = (HashMap::new(), HashSet::new());
        for &name in names {
            let known = known.remove(name).unwrap_or_default();
            let mut places = self.places(name, known, &witnesses);
            for address in &places {
                let node = self.start(context, address.clone());
                if node.name().is_none() {
                    node.set_name(Arc::clone(name));
                }
            }
            // The sort is stable, so votes settle what the evidence does not.
            places.sort_by_cached_key(|address| self.evidence(name, address));
            let best = places.last().map(|it| Arc::clone(&self.0[it].node));
            ways.extend(best.map(|node| (Arc::clone(name), node)));
            in_use.extend(places);
        }
        let retired = self.0.extract_if(|address, member| {
            let lingers = member.wanted.is_some_and(|it| it.elapsed() < LINGER);
            // In a cluster that has no slots yet, somebody must be left to ask.
            !(in_use.contains(address) || lingers || ways.is_empty())
        });
        let retired = retired.map(|(_, member)| member.node).collect();
        (ways, retired)
    }

    /// Where to look for a node, with the address that most of its peers name last. It has been
    /// `known` or expected at some already.
    fn places(&self, name: &Name, known: Vec<Address>, witnesses: &[Witness]) -> Vec<Address> {
        // Its word on itself adds nothing: it has answered, wherever it says that it is.
        let peers = witnesses.iter().filter(|it| it.0.as_ref() != Some(name));
        let claims = peers.filter_map(|it| it.1.address_of(name));
        // An address that no peer names may be a load balancer's, so the search goes on from there.
        let is_settled = |&address: &&Address| {
            self.evidence(name, address) == Evidence::Answers
                && claims.clone().any(|claim| claim == address)
        };
        if let Some(settled) = known.iter().filter(is_settled).min() {
            return vec![settled.clone()];
        }
        let mut votes: HashMap<_, usize> = known.iter().map(|address| (address, 0)).collect();
        claims.for_each(|address| *votes.entry(address).or_default() += 1);
        let mut places: Vec<_> = votes.into_iter().collect();
        places.sort_unstable_by_key(|&(address, votes)| (votes, address));
        places.into_iter().map(|(at, _)| at.clone()).collect()
    }
}

impl Member {
    fn current_view(&self) -> Option<&Arc<View>> {
        self.view.as_ref().filter(|_| self.node.is_connected())
    }
}
