//! JSON lines: an object a line. A nested member is a column with a name like `request.url`.

use std::borrow::Cow;
use std::fmt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::members::Members;
use crate::log::cell;
use crate::log::cells::Cells;
use crate::log::lines::{Line, Lines, at};
use crate::log::options::{Column, Role};
use crate::log::recorder::{NotACut, Recorder};
use crate::log::summary::Skip;

const MAX_DEPTH: usize = 64;

const USUAL_MEMBERS: usize = 16;

/// A longer name plays no role.
const LONGEST_NAME: usize = 256;

pub fn matches(line: &Line) -> bool {
    // A key of Redis may start with a brace too, but not with a quote after it.
    let rest = line.text.trim_ascii().strip_prefix(b"{");
    rest.is_some_and(|rest| rest.trim_ascii().starts_with(b"\""))
}

pub fn read(mut lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    let (options, mut members) = (recorder.options, Members::default());
    // The first lines may be other messages, with other members.
    let sample = lines.look_ahead()?;
    for line in sample {
        let _ = leaves(&mended(line), |name, _| _ = members.index(name));
    }
    let first = &sample[0];
    let mut columns = members.assign(options).with_context(|| at(first.number))?;
    let is_missing = |key: &&Column| matches!(members.find_chosen(Role::Key, key), Ok(None));
    let missing = options.keys().find(is_missing).map(Column::to_string);
    if let Some(key) = missing.or((!columns.has_key()).then(|| "\"key\"".into())) {
        leaves(&mended(first), |_, _| ()).with_context(|| at(first.number))?;
        let (number, line) = (first.number, cell::quote(&first.text));
        bail!(
            "line {number}: no member is named {key} in {line}; name the key's with --key-column, as in request.url"
        );
    }

    let mut cells = Cells::new(options, false);
    recorder.each_line(lines, |line, _, recorder| {
        let (text, known) = (mended(line), members.len());
        let mut row = Vec::with_capacity(Role::ALL.len());
        let parsed = leaves(&text, |name, value| {
            let index = members.index(name);
            if let Some(index) = index.filter(|&it| it >= known || columns.is_used(it)) {
                row.push((index, plain(value)));
            }
        });
        if members.len() > known {
            columns = members.assign(options)?;
        }
        let sizes = [Role::Size, Role::Bytes].map(|role| columns.get(role));
        let cell = |index| match row
            .iter()
            .rfind(|it| it.0 == index)
            .and_then(|it| it.1.as_deref())
        {
            // A size that is left out is unknown.
            None | Some("") if sizes.contains(&Some(index)) => Some(&b"-"[..]),
            cell => cell.map(str::as_bytes),
        };
        let is_keyless = columns.get(Role::Key).is_some()
            && columns
                .keys()
                .all(|index| cell(index).is_none_or(<[u8]>::is_empty));
        let result = parsed.and_then(|()| match is_keyless {
            true => Ok(Some(Skip::NoKey)),
            false => cells.record_row(&columns, cell, line.number, recorder),
        });
        recorder.tolerate(columns.is_web, line, result)
    })?;

    for (role, chosen) in &options.columns {
        ensure!(
            columns.get(*role).is_some() || matches!(chosen, Column::None),
            "no line has a member named {chosen}; check the name given to {}",
            role.flag().unwrap_or_default()
        );
    }
    recorder.summary.columns = columns.describe(|index| members.name(index));
    Ok(())
}

/// The line, with escapes that JSON lacks made plain text. Apache and nginx write `\xC3` for a byte.
fn mended(line: &Line) -> Cow<'_, str> {
    let (mut text, mut at) = (cell::text(&line.text), 0);
    let (mut mended, mut done) = (String::new(), 0);
    while let Some(found) = (text.as_bytes().get(at..)).and_then(|rest| memchr::memchr(b'\\', rest))
    {
        at += found + 2;
        if (text.as_bytes().get(at - 1)).is_some_and(|byte| !br#""\/bfnrtu"#.contains(byte)) {
            mended.extend([&text[done..at - 1], "\\"]);
            done = at - 1;
        }
    }
    if done > 0 {
        text = Cow::Owned(mended + &text[done..]);
    }
    text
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
    walk(line, &mut String::with_capacity(LONGEST_NAME), &mut visit)
}

fn walk<'a>(
    object: &'a str,
    name: &mut String,
    visit: &mut impl FnMut(&str, &'a RawValue),
) -> Result<()> {
    let Object(members) = serde_json::from_str(object).map_err(|error| {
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
struct Object<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        self.0.reserve(USUAL_MEMBERS);
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
