//! Feeds the log to every run.
//!
//! The runs that fit in the memory budget together share a pass: this thread parses, and hands
//! each batch of requests to workers that own the caches. Every cache sees every request in order,
//! so neither the budget nor the number of cores changes a result.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::compression::decompress;
use crate::log::{Options, Reader, Request, Summary};
use crate::run::{Config, Consumer, Outcome, Run};
use crate::source::{self, Source};

/// Large enough that handing a batch over costs nothing, and small enough to stay in cache.
const BATCH_LEN: usize = 4096;

/// How far parsing may run ahead of the slowest worker.
const QUEUED_BATCHES: usize = 4;

/// The files of one log, in the order to read them.
pub struct Sweep<'a> {
    files: Vec<(String, Source)>,
    options: &'a Options,
    was_reordered: bool,
    summary: Summary,
}

impl<'a> Sweep<'a> {
    /// Rotated logs are listed newest first, so files that all start with a date go by that.
    pub fn open(paths: &[PathBuf], options: &'a Options) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths {
            let name = source::name(path);
            let mut source = Source::open(path).with_context(|| name.clone())?;
            let start = match source.len() {
                // It has nothing to put out of order.
                Some(0) => Some(i128::MAX),
                Some(_) if paths.len() > 1 => {
                    let input = source.pass(true).and_then(decompress);
                    input
                        .ok()
                        .and_then(|input| Reader::start_of(input, options))
                }
                _ => None,
            };
            files.push((start, name, source));
        }
        let was_reordered =
            files.iter().all(|it| it.0.is_some()) && !files.is_sorted_by_key(|it| it.0);
        if was_reordered {
            files.sort_by_key(|it| it.0);
        }
        Ok(Self {
            files: files.into_iter().map(|it| (it.1, it.2)).collect(),
            options,
            was_reordered,
            summary: Summary::default(),
        })
    }

    /// Gives an outcome for each of `configs`, in order. `more` says whether passes may follow.
    pub fn run(&mut self, configs: &[Config], budget: usize, more: bool) -> Result<Vec<Outcome>> {
        let (passes, mut outcomes) = (passes(configs, budget), Vec::new());
        for (number, configs) in (1..).zip(&passes) {
            let mut runs = configs
                .iter()
                .copied()
                .map(Run::new)
                .collect::<Result<Vec<_>>>()?;
            let title = format!("pass {number} of {}", passes.len());
            self.pass(&mut runs, title, more || number < passes.len())?;
            outcomes.extend(runs.into_iter().map(Run::finish));
        }
        Ok(outcomes)
    }

    /// Reads the log once.
    pub fn pass(
        &mut self,
        consumers: &mut [impl Consumer],
        title: String,
        more: bool,
    ) -> Result<()> {
        let bar = progress(self.files.iter().map(|it| it.1.len()).sum())?.with_prefix(title);
        self.summary = feed(consumers, |sink| {
            let mut reader = Reader::new(self.options, sink);
            for (name, source) in &mut self.files {
                let input = source
                    .pass(more)
                    .and_then(|it| decompress(bar.wrap_read(it)));
                input
                    .and_then(|it| reader.read(it))
                    .with_context(|| name.clone())?;
            }
            let names: Vec<_> = self.files.iter().map(|it| &it.0[..]).collect();
            reader.finish().with_context(|| names.join(", "))
        })?;
        Ok(())
    }

    /// What the log was taken to be, and then whatever was assumed.
    pub fn into_notes(self, even_if_obvious: bool) -> Vec<String> {
        let order = self.was_reordered.then(|| {
            format!(
                "read the files in the order of their first times, from {}",
                self.files[0].0
            )
        });
        let first =
            (even_if_obvious || !self.summary.is_obvious()).then(|| self.summary.to_string());
        first
            .into_iter()
            .chain(order)
            .chain(self.summary.notes)
            .collect()
    }
}

/// Cuts `configs` into groups that fit in `budget`. A cache above the budget runs alone.
fn passes(mut configs: &[Config], budget: usize) -> Vec<&[Config]> {
    let mut passes = Vec::new();
    while !configs.is_empty() {
        let fitting = configs.iter().scan(budget, |left, config| {
            *left = left.checked_sub(config.memory())?;
            Some(())
        });
        let (pass, rest) = configs.split_at(fitting.count().max(1));
        passes.push(pass);
        configs = rest;
    }
    passes
}

/// A bar on standard error, which stays hidden unless that is a terminal.
fn progress(len: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match len {
        Some(len) => (
            ProgressBar::new(len),
            "{prefix} {wide_bar} {percent}%, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{prefix} {spinner} {bytes} read"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

/// Runs `read` on this thread, and gives what it passes to its sink to each of `runs`.
fn feed<T>(
    runs: &mut [impl Consumer],
    read: impl FnOnce(&mut dyn FnMut(Request)) -> Result<T>,
) -> Result<T> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let runs_each = runs.len().div_ceil(cores);
    thread::scope(|scope| {
        let mut workers = Vec::new();
        for runs in runs.chunks_mut(runs_each) {
            let (worker, batches) = sync_channel::<Arc<[Request]>>(QUEUED_BATCHES);
            let work = move || {
                for batch in batches {
                    for run in &mut *runs {
                        batch.iter().for_each(|request| run.apply(request));
                    }
                }
            };
            thread::Builder::new()
                .spawn_scoped(scope, work)
                .context("out of memory, or of threads, for a worker; allow more")?;
            workers.push(worker);
        }
        let send = |batch: &mut Vec<Request>| {
            let shared = Arc::from(&batch[..]);
            batch.clear();
            for worker in &workers {
                worker
                    .send(Arc::clone(&shared))
                    .expect("a worker stops early only by panicking");
            }
        };
        let mut batch = Vec::with_capacity(BATCH_LEN);
        let result = read(&mut |request| {
            batch.push(request);
            if batch.len() == BATCH_LEN {
                send(&mut batch);
            }
        })?;
        send(&mut batch);
        Ok(result)
    })
}
