//! The traces in the folder `RINGBIN_TRACES`.

#[path = "../../../tests/common/traces.rs"]
mod reader;

use std::collections::HashSet;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use foldhash::fast::RandomState;

#[derive(Debug)]
pub struct Trace {
    pub name: String,
    /// The key of each request.
    pub ids: Vec<u64>,
    /// The size of each request, key included. Empty if the trace has no sizes.
    pub sizes: Vec<usize>,
    pub distinct: usize,
}

/// Reads the traces for replays that ignore sizes, in order of name.
///
/// `NAME_SUFFIX` beside `NAME` is taken for the same recording, which must not count twice.
pub fn load() -> Result<Vec<Trace>> {
    let names = names()?;
    let is_variant = |name: &str| {
        names
            .iter()
            .any(|base| name.starts_with(&format!("{base}_")))
    };
    let originals = names.iter().filter(|name| !is_variant(name));
    Ok(originals.cloned().map(read).collect())
}

/// Reads every trace that has sizes, in order of name.
pub fn with_sizes() -> Result<Vec<Trace>> {
    let traces = names()?.into_iter().map(read);
    Ok(traces.filter(|trace| !trace.sizes.is_empty()).collect())
}

fn names() -> Result<Vec<String>> {
    const REMEDY: &str = "set RINGBIN_TRACES to a folder of NAME.csv.zst files";

    let folder = env::var_os("RINGBIN_TRACES").with_context(|| {
        format!(
            "the sections hits, memory, sizes, lifetimes, policies and curve need traces; {REMEDY}, or name other sections"
        )
    })?;
    fs::read_dir(&folder).with_context(|| format!("{REMEDY}; cannot list {}", folder.display()))?;
    let names = reader::names();
    ensure!(
        !names.is_empty(),
        "{} has no traces; {REMEDY}",
        folder.display()
    );
    Ok(names)
}

fn read(name: String) -> Trace {
    let requests = reader::requests(&name);
    let ids: Vec<u64> = requests.iter().map(|request| request.key).collect();
    let sizes: Option<_> = requests.iter().map(|request| request.size).collect();
    let distinct = ids.iter().collect::<HashSet<_, RandomState>>().len();
    Trace {
        name,
        ids,
        sizes: sizes.unwrap_or_default(),
        distinct,
    }
}
