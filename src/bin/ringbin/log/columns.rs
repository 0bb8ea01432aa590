//! Finds the column that plays each role, by name or number.

use anyhow::{Context, Result, bail, ensure};

use super::cell;
use super::fields::Fields;
use super::options::{Column, Options, Role};

/// The names that a role is found by, as [`cell::name`] gives them. The first is the likeliest.
pub fn usual_names(role: Role) -> &'static [&'static str] {
    match role {
        Role::Key => &["key", "anonymizedkey"],
        Role::Op => &["op", "operation", "command", "cmd", "method"],
        Role::Size => &["size"],
        Role::KeySize => &["keysize"],
        Role::ValueSize => &["valuesize"],
        Role::Time => &["timestamp", "time", "ts", "optime"],
        Role::Count => &["opcount", "repeatcount", "repeats", "repeat", "count"],
        Role::Ttl => &["ttl", "timetolive", "lifetime"],
    }
}

/// The names in a header row. A log without a header has only empty ones.
pub struct Names(Vec<String>);

impl Names {
    pub fn of(header: &Fields) -> Self {
        Self(header.iter().map(cell::name).collect())
    }

    pub fn blank(width: usize) -> Self {
        Self(vec![String::new(); width])
    }

    pub fn has(&self, role: Role, options: &Options) -> bool {
        match options.column(role) {
            Some(Column::Name(name)) => self.0.contains(&cell::name(name.as_bytes())),
            Some(_) => false,
            None => self.has_usual(role),
        }
    }

    pub fn has_usual(&self, role: Role) -> bool {
        self.0
            .iter()
            .any(|name| usual_names(role).contains(&name.as_str()))
    }

    /// The index of the column that was chosen, which must exist, or else of the first usual name.
    fn find(&self, role: Role, options: &Options) -> Result<Option<usize>> {
        let Some(chosen) = options.column(role) else {
            let mut usual = usual_names(role).iter();
            return usual
                .find_map(|name| self.position(name).transpose())
                .transpose();
        };
        let index = match chosen {
            Column::Name(name) => self.position(&cell::name(name.as_bytes()))?,
            Column::Number(number) => Some(number.get() - 1).filter(|&index| index < self.0.len()),
            Column::None => return Ok(None),
        };
        ensure!(
            index.is_some(),
            "there is no column {chosen} among these {}; check its name or number",
            self.0.len()
        );
        Ok(index)
    }

    fn position(&self, wanted: &str) -> Result<Option<usize>> {
        let mut found = (0..self.0.len()).filter(|&index| self.0[index] == wanted);
        match (found.next(), found.next()) {
            (Some(a), Some(b)) => {
                bail!(
                    "columns {} and {} are both named {wanted:?}; rename one",
                    a + 1,
                    b + 1
                )
            }
            (index, _) => Ok(index),
        }
    }
}

/// For each role, the index of its column.
#[derive(Clone, Copy, Default)]
pub struct Columns([Option<usize>; Role::ALL.len()]);

impl Columns {
    pub fn find(names: &Names, options: &Options) -> Result<Self> {
        let mut columns = Self::default();
        // Those that were chosen come first, and no other role then takes their columns.
        for is_chosen in [true, false] {
            for role in Role::ALL
                .into_iter()
                .filter(|&it| options.column(it).is_some() == is_chosen)
            {
                let index = names.find(role, options)?;
                columns.set(
                    role,
                    index.filter(|&it| is_chosen || !columns.0.contains(&Some(it))),
                );
            }
        }
        columns.get(Role::Key).context("no key column")?;
        Ok(columns)
    }

    pub fn get(&self, role: Role) -> Option<usize> {
        self.0[role as usize]
    }

    pub fn set(&mut self, role: Role, index: Option<usize>) {
        self.0[role as usize] = index;
    }

    pub fn cell<'r>(&self, role: Role, row: &'r Fields) -> Option<&'r [u8]> {
        self.get(role).map(|index| row.get(index))
    }

    /// Such as `key: url, size: bytes`, or `key, size` where the names are the roles'.
    pub fn describe(&self, name: impl Fn(usize) -> String) -> String {
        let each = |role: Role| {
            let (name, role) = (name(self.get(role)?), role.name());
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
