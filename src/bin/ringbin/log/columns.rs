//! Which column plays each role.

use anyhow::{Result, ensure};

use super::cell;
use super::fields::Fields;
use super::names::Names;
use super::options::{Options, Role};

#[derive(Clone, Default)]
pub struct Columns {
    indexes: [Option<usize>; Role::ALL.len()],
    /// The parts of the key after the first.
    pub more_keys: Vec<usize>,
    /// Whether the rows are web requests.
    pub is_web: bool,
}

impl Columns {
    pub fn find(names: &Names, options: &Options) -> Result<Self> {
        let mut columns = Self::default();
        // Those that were chosen come first, and no other role then takes their columns.
        for (role, chosen) in &options.columns {
            match (columns.get(*role), names.find(chosen)?) {
                (Some(_), index) => columns.more_keys.extend(index),
                (None, index) => columns.set(*role, index),
            }
        }
        for role in Role::ALL {
            if options.column(role).is_none() {
                let index = names.find_usual(role)?;
                columns.set(role, index.filter(|&it| columns.is_free(it, role)));
            }
        }
        let columns = columns.settled(options);
        ensure!(
            columns.has_key(),
            "no field is the key, a URL or a request line; name the key's with --key-column"
        );
        Ok(columns)
    }

    /// Decides whether this is a web log, and if not, drops the roles that only those have.
    pub fn settled(mut self, options: &Options) -> Self {
        let has = |role| self.get(role).is_some();
        // A store's log may have a `path` beside its `key`.
        let is_of_store = has(Role::Key) && options.column(Role::Key).is_none();
        self.is_web =
            (has(Role::Target) || has(Role::Request)) && (!is_of_store || has(Role::Status));
        if !self.is_web {
            self.set(Role::Op, self.get(Role::Op).or(self.get(Role::Method)));
            for role in Role::ALL.into_iter().filter(|role| role.is_of_web()) {
                self.set(role, None);
            }
        }
        self
    }

    pub fn has_key(&self) -> bool {
        self.is_web || self.get(Role::Key).is_some()
    }

    /// A part of a web request is still that when it has been chosen as the key.
    pub fn is_free(&self, index: usize, role: Role) -> bool {
        let mut others = Role::ALL.into_iter().filter(|&it| it != Role::Key);
        others.all(|it| self.get(it) != Some(index))
            && (role.is_of_web() || self.keys().all(|it| it != index))
    }

    pub fn keys(&self) -> impl Iterator<Item = usize> {
        (self.get(Role::Key).into_iter()).chain(self.more_keys.iter().copied())
    }

    pub fn is_used(&self, index: usize) -> bool {
        self.indexes.contains(&Some(index)) || self.more_keys.contains(&index)
    }

    pub fn get(&self, role: Role) -> Option<usize> {
        self.indexes[role as usize]
    }

    pub fn set(&mut self, role: Role, index: Option<usize>) {
        self.indexes[role as usize] = index;
    }

    pub fn cell<'r>(&self, role: Role, row: &'r Fields) -> Option<&'r [u8]> {
        self.get(role).map(|index| row.get(index))
    }

    /// Such as `key: url, size: bytes`, or `key, size` where the names are the roles'.
    pub fn describe(&self, name: impl Fn(usize) -> String) -> String {
        let each = |role: Role| {
            let name = match role {
                Role::Key if !self.more_keys.is_empty() => {
                    self.keys().map(&name).collect::<Vec<_>>().join(" + ")
                }
                _ => name(self.get(role)?),
            };
            let role = role.name();
            let is_plain = cell::name(name.as_bytes()) == cell::name(role.as_bytes());
            Some(if is_plain {
                role.into()
            } else {
                format!("{role}: {}", name.escape_debug())
            })
        };
        Role::ALL
            .into_iter()
            .filter_map(each)
            .collect::<Vec<_>>()
            .join(", ")
    }
}
