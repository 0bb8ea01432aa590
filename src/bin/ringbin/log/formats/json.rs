//! JSON lines: an object a line. A nested member is a column with a name like `request.url`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::access;
use crate::log::cell;
use crate::log::cells::Cells;
use crate::log::columns::{Columns, usual_names};
use crate::log::lines::{Line, Lines, at};
use crate::log::options::{Column, Options, Role};
use crate::log::recorder::{NotACut, Recorder};
use crate::log::summary::Skip;

const MAX_DEPTH: usize = 64;

/// A log may make names up without end. Any further ones play no role, and nor do longer ones.
const MOST_NAMES: usize = 4_096;
const LONGEST_NAME: usize = 256;

/// What web servers call things, for where the usual names are absent.
fn web_names(role: Role) -> &'static [&'static str] {
    match role {
        Role::Key => &[
            "cachekey",
            "requesturi",
            "requesturl",
            "url",
            "uri",
            "path",
            REQUEST_LINE,
        ],
        Role::Op => &["requestmethod"],
        Role::Size => &["bytes", "bodybytessent", "bytessent", "responsesize"],
        Role::Time => &["@timestamp", "timeiso8601", "timelocal"],
        _ => &[],
    }
}

const REQUEST_LINE: &str = "request";

/// Objects whose members speak of the request itself, and not of its user or its host.
const PARENTS: [&str; 7] = [
    "request",
    "req",
    "response",
    "res",
    "http",
    "httprequest",
    "cache",
];

pub fn matches(line: &Line) -> bool {
    // A key of Redis may start with a brace too, but not with a quote after it.
    let rest = line.text.trim_ascii().strip_prefix(b"{");
    rest.is_some_and(|rest| rest.trim_ascii().starts_with(b"\""))
}

/// The names that have been seen, each with its index.
#[derive(Default)]
struct Names {
    indexes: HashMap<String, usize>,
    all: Vec<String>,
}

impl Names {
    fn index(&mut self, name: &str) -> Option<usize> {
        let (known, next) = (self.indexes.get(name).copied(), self.all.len());
        known.or_else(|| {
            (next < MOST_NAMES).then(|| {
                self.all.push(name.into());
                *self.indexes.entry(name.into()).or_insert(next)
            })
        })
    }

    /// Gives each role that has no column the best that there now is.
    fn assign(&self, columns: &mut Columns, options: &Options) -> Result<()> {
        for role in Role::ALL {
            if columns.get(role).is_none() {
                columns.set(role, self.find(role, columns, options)?);
            }
        }
        Ok(())
    }

    fn find(&self, role: Role, columns: &Columns, options: &Options) -> Result<Option<usize>> {
        let split = |name: &str| {
            let (parent, leaf) = name.rsplit_once('.').unwrap_or(("", name));
            [parent, leaf].map(|part| cell::name(part.as_bytes()))
        };
        let beside_key = columns
            .get(Role::Key)
            .map(|key| split(&self.all[key])[0].clone());
        let rank = |(index, name): (usize, &String)| {
            let [parent, leaf] = split(name);
            let place = match options.column(role) {
                Some(Column::Name(chosen)) if chosen == name => 0,
                Some(Column::Name(chosen)) if split(chosen) == [parent.clone(), leaf.clone()] => 1,
                Some(Column::Name(chosen)) if cell::name(chosen.as_bytes()) == leaf => 2,
                Some(_) => return None,
                None => {
                    let is_near = parent.is_empty()
                        || role == Role::Key
                        || beside_key.as_ref() == Some(&parent)
                        || parent.split('.').all(|part| PARENTS.contains(&part));
                    let is_free = Role::ALL.iter().all(|&it| columns.get(it) != Some(index));
                    let mut names = usual_names(role).iter().chain(web_names(role));
                    names
                        .position(|&it| it == leaf)
                        .filter(|_| is_near && is_free)?
                }
            };
            Some(((name.matches('.').count(), place), index))
        };
        let mut ranked: Vec<_> = self.all.iter().enumerate().filter_map(rank).collect();
        ranked.sort_unstable();
        if let [(first, a), (second, b), ..] = ranked[..]
            && first == second
        {
            let (a, b, flag) = (&self.all[a], &self.all[b], role.flag());
            bail!(
                "either {a:?} or {b:?} could be the {}; choose with {flag}",
                role.name()
            );
        }
        Ok(ranked.first().map(|&(_, index)| index))
    }
}

pub fn read(mut lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    let options = recorder.options;
    let (mut names, mut columns) = (Names::default(), Columns::default());
    // The first lines may be other messages, with other members.
    let sample = lines.look_ahead()?;
    for line in sample {
        let _ = leaves(&cell::text(&line.text), |name, _| _ = names.index(name));
    }
    let first = &sample[0];
    names
        .assign(&mut columns, options)
        .with_context(|| at(first.number))?;
    if columns.get(Role::Key).is_none() {
        leaves(&cell::text(&first.text), |_, _| ()).with_context(|| at(first.number))?;
        let (number, line) = (first.number, cell::quote(&first.text));
        let key = options
            .column(Role::Key)
            .map_or("\"key\"".into(), Column::to_string);
        bail!(
            "line {number}: no member is named {key} in {line}; name the key's with --key-column, as in request.url"
        );
    }

    let mut cells = Cells::new(options, false);
    recorder.each_line(lines, |line, _, recorder| {
        let (text, known, mut members) = (cell::text(&line.text), names.all.len(), Vec::new());
        leaves(&text, |name, value| {
            members.extend(names.index(name).map(|it| (it, value)))
        })?;
        if names.all.len() > known {
            names.assign(&mut columns, options)?;
        }
        let member = |role| members.iter().rfind(|it| Some(it.0) == columns.get(role));
        let row = Role::ALL.map(|role| plain(member(role)?.1));
        let Some(mut key) = row[Role::Key as usize]
            .as_deref()
            .map(str::as_bytes)
            .filter(|it| !it.is_empty())
        else {
            return Ok(Some(Skip::NoKey));
        };
        if columns
            .get(Role::Key)
            .is_some_and(|it| names.all[it] == REQUEST_LINE)
            && key.contains(&b' ')
        {
            match access::target(key) {
                Ok(target) => key = target,
                Err(reason) => return Ok(Some(reason)),
            }
        }
        let get = |role| match (role, row[role as usize].as_deref()) {
            (Role::Key, _) => Some(key),
            // A size that is left out is unknown.
            (Role::Size, None | Some("")) => columns.get(role).map(|_| &b"-"[..]),
            (_, cell) => cell.map(str::as_bytes),
        };
        cells.record(get, line.number, recorder)
    })?;

    for role in Role::ALL
        .into_iter()
        .filter(|&role| columns.get(role).is_none())
    {
        if let Some(chosen @ (Column::Name(_) | Column::Number(_))) = options.column(role) {
            bail!(
                "no line has a member named {chosen}; check the name given to {}",
                role.flag()
            );
        }
    }
    recorder.summary.columns = columns.describe(|index| names.all[index].clone());
    Ok(())
}

/// A string without its quotes, or any other value as it is written. `None` for a null.
fn plain(value: &RawValue) -> Option<Cow<'_, str>> {
    let text = value.get();
    match text.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        // Half a surrogate pair is no text, but still tells one key from another.
        Some(inner) if inner.contains('\\') => {
            Some(serde_json::from_str(text).map_or(inner.into(), Cow::Owned))
        }
        inner => (text != "null").then(|| inner.unwrap_or(text).into()),
    }
}

/// Gives `visit` each member that is not an object, with its full name.
fn leaves<'a>(line: &'a str, mut visit: impl FnMut(&str, &'a RawValue)) -> Result<()> {
    ensure!(
        !is_too_deep(line),
        NotACut(format!(
            "it nests deeper than the limit of {MAX_DEPTH}; flatten it, as jq can"
        ))
    );
    walk(line, &mut String::new(), &mut visit)
}

fn walk<'a>(
    object: &'a str,
    name: &mut String,
    visit: &mut impl FnMut(&str, &'a RawValue),
) -> Result<()> {
    let Members(members) = serde_json::from_str(object).map_err(|error| {
        anyhow!(
            "this is not a JSON object, from column {}; write one a line, as jq -c does",
            error.column()
        )
    })?;
    let parent = name.len();
    for (member, value) in members {
        name.truncate(parent);
        name.push_str(&plain(member).unwrap_or_default());
        if name.len() > LONGEST_NAME {
            continue;
        } else if value.get().starts_with('{') {
            name.push('.');
            walk(value.get(), name, visit)?;
        } else {
            visit(name, value);
        }
    }
    Ok(())
}

fn is_too_deep(line: &str) -> bool {
    if memchr::memchr2_iter(b'{', b'[', line.as_bytes()).count() <= MAX_DEPTH {
        return false;
    }
    let (mut depth, mut in_string, mut bytes) = (0_usize, false, line.bytes());
    while let Some(byte) = bytes.next()
        && depth <= MAX_DEPTH
    {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    depth > MAX_DEPTH
}

/// An object's names and values as they are written, so that nothing is built of those not wanted.
#[derive(Default)]
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
