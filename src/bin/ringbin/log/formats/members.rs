//! Which member of a JSON object plays each role. A nested one has a name like `request.url`.

use std::collections::HashMap;

use anyhow::{Result, bail};

use crate::log::cell;
use crate::log::columns::Columns;
use crate::log::names;
use crate::log::options::{Column, Options, Role};

/// A log may make names up without end. Any further ones play no role.
const MOST_NAMES: usize = 4_096;

/// Objects whose members speak of the request itself, and not of its user or its machine.
const PARENTS: [&str; 7] = [
    "request",
    "req",
    "response",
    "res",
    "http",
    "httprequest",
    "cache",
];

struct Member {
    name: String,
    /// The name's two halves, as [`cell::name`] gives them.
    parent: String,
    leaf: String,
    /// The role that the leaf suggests.
    role: Option<Role>,
    /// The member that came after this one last time, which saves looking most names up.
    next: usize,
}

impl Member {
    fn new(name: &str) -> Self {
        let (parent, leaf) = name.rsplit_once('.').unwrap_or(("", name));
        let [parent, leaf] = [parent, leaf].map(|part| cell::name(part.as_bytes()));
        Self {
            name: name.into(),
            role: names::role_of(&leaf),
            parent,
            leaf,
            next: 0,
        }
    }

    fn depth(&self) -> usize {
        self.name.matches('.').count()
    }

    /// Whether it is in a place where it could play `role`.
    fn is_near(&self, role: Role, key: Option<&Self>) -> bool {
        let is_known = |part| PARENTS.contains(&part) || role == Role::Host && part == "headers";
        matches!(role, Role::Key | Role::Target | Role::Request)
            || self.parent.is_empty()
            || key.is_some_and(|key| key.parent == self.parent)
            || self.parent.split('.').all(is_known)
    }
}

/// The members that have been seen, each with its index.
#[derive(Default)]
pub struct Members {
    indexes: HashMap<String, usize>,
    all: Vec<Member>,
    last: usize,
    /// A role keeps its member once it has one.
    assigned: Columns,
}

impl Members {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn name(&self, index: usize) -> String {
        self.all[index].name.clone()
    }

    pub fn index(&mut self, name: &str) -> Option<usize> {
        let likely = self.all.get(self.last).map(|last| last.next);
        let known = (likely.filter(|&it| self.all[it].name == name))
            .or_else(|| self.indexes.get(name).copied());
        let index = known.or_else(|| {
            (self.len() < MOST_NAMES).then(|| {
                self.indexes.insert(name.into(), self.all.len());
                self.all.push(Member::new(name));
                self.len() - 1
            })
        })?;
        self.all[self.last].next = index;
        self.last = index;
        Some(index)
    }

    /// Gives each role that has no member the best that there now is.
    pub fn assign(&mut self, options: &Options) -> Result<Columns> {
        self.assigned.more_keys.clear();
        for chosen in options.keys().skip(1) {
            let index = self.find_chosen(Role::Key, chosen)?;
            self.assigned.more_keys.extend(index);
        }
        // The others are looked for beside the first three.
        for role in [Role::Key, Role::Target, Role::Request]
            .iter()
            .chain(&Role::ALL)
        {
            if self.assigned.get(*role).is_none() {
                let index = match options.column(*role) {
                    Some(chosen) => self.find_chosen(*role, chosen)?,
                    None => self.find_usual(*role)?,
                };
                self.assigned.set(*role, index);
            }
        }
        let mut columns = self.assigned.clone().settled(options);
        if !columns.is_web && columns.get(Role::Size).is_none() {
            columns.set(Role::Size, self.assigned.get(Role::Bytes));
        }
        Ok(columns)
    }

    pub fn find_chosen(&self, role: Role, chosen: &Column) -> Result<Option<usize>> {
        let Column::Name(name) = chosen else {
            return Ok(None);
        };
        let (chosen, as_leaf) = (Member::new(name), cell::name(name.as_bytes()));
        self.best(role, |_, it| {
            let likeness = [
                it.name == chosen.name,
                it.parent == chosen.parent && it.leaf == chosen.leaf,
                it.leaf == as_leaf,
            ];
            Some((it.depth(), likeness.iter().position(|&is| is)?))
        })
    }

    fn find_usual(&self, role: Role) -> Result<Option<usize>> {
        let member = |role| self.assigned.get(role).map(|index| &self.all[index]);
        let key = (member(Role::Key).or(member(Role::Target))).or(member(Role::Request));
        let methods = self.all.iter().filter(|it| it.role == Some(Role::Method));
        self.best(role, |index, it| {
            let is_fit = it.role == Some(role)
                && it.is_near(role, key)
                && self.assigned.is_free(index, role);
            let place = is_fit.then(|| names::usual(role).position(|name| name == it.leaf))??;
            let is_astray = match role {
                // Other messages have a `path` or a `host` too, but with no method beside it.
                Role::Target | Role::Host | Role::Query => {
                    !(methods.clone()).any(|method| it.parent.starts_with(&method.parent))
                }
                // What was sent with the request is not the reply.
                Role::Bytes => it
                    .parent
                    .split('.')
                    .any(|part| matches!(part, "request" | "req")),
                _ => false,
            };
            Some((is_astray, it.depth(), place))
        })
    }

    /// The member of the lowest rank. A tie is refused where a flag could settle it.
    fn best<R: Ord>(
        &self,
        role: Role,
        rank: impl Fn(usize, &Member) -> Option<R>,
    ) -> Result<Option<usize>> {
        let ranks = self.all.iter().enumerate();
        let mut ranked: Vec<_> =
            (ranks.filter_map(|(index, it)| Some((rank(index, it)?, index)))).collect();
        ranked.sort_unstable();
        let is_settled =
            matches!(role, Role::Target | Role::Request) && self.assigned.get(Role::Key).is_some();
        if let [(first, a), (second, b), ..] = &ranked[..]
            && first == second
            && let Some(flag) = role.flag().filter(|_| !is_settled)
        {
            let (a, b, role) = (self.name(*a), self.name(*b), role.name());
            bail!("either {a:?} or {b:?} could be the {role}; choose with {flag}");
        }
        Ok(ranked.first().map(|it| it.1))
    }
}
