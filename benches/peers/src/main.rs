//! The command line.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ringbin_peers::common::keys::VALUE_LEN;
use ringbin_peers::contender::{Contender, Shape};
use ringbin_peers::report::{PERFORMANCE_PAGE, Report, machine};
use ringbin_peers::rig::Rig;
use ringbin_peers::sections::Section;
use ringbin_peers::settings::{STANDARD_ENTRIES, Settings};
use ringbin_peers::stores::Workload;
use ringbin_peers::{traces, worker};

#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs");

const ROUNDS: usize = 7;
const QUICK_ROUNDS: usize = 5;
const THREADS: [usize; 2] = [1, 2];

/// Measures ringbin beside other caches, prints the tables, and rewrites those that docs/ shows.
///
/// An option that narrows or scales the run makes it a trial, which only prints. The sections
/// hits, memory, sizes, lifetimes, policies and curve read the NAME.csv.zst files in the folder
/// RINGBIN_TRACES.
#[derive(Debug, Parser)]
#[command(name = "peers", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    compare: Compare,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run one workload on one cache in this process, for a profiler
    Solo(Solo),
    #[command(name = worker::SUBCOMMAND, hide = true)]
    Worker,
}

#[derive(Debug, Args)]
struct Compare {
    /// The sections to run [default: all]
    sections: Vec<Section>,
    /// A short trial: unless told otherwise, `speed` beside quick_cache in 5 rounds
    #[arg(long)]
    quick: bool,
    /// The caches to measure beside ringbin, such as moka,lru,ringbin:lfu [default: all peers]
    #[arg(long, value_delimiter = ',')]
    peers: Option<Vec<Contender>>,
    /// The workloads to time; hot-key belongs to `cases` [default: all]
    #[arg(long, value_delimiter = ',')]
    workloads: Option<Vec<Workload>>,
    /// The numbers of threads [default: 1,2]
    #[arg(long, value_delimiter = ',', value_parser = thread_count())]
    threads: Option<Vec<usize>>,
    /// The rounds behind each median [default: 7]
    #[arg(long, value_parser = between(1, 1000))]
    rounds: Option<usize>,
    /// The entries in the standard cache; other sizes scale with it [default: 1000000]
    #[arg(long, value_parser = entry_count())]
    entries: Option<usize>,
    /// The capacity for `pauses` and `waits`, in MiB [default: 256 and 4096]
    #[arg(long, value_parser = between(16, 1 << 20))]
    mib: Option<usize>,
    /// In `pauses` and `waits`, measure ringbin only with `huge_pages(false)`
    #[arg(long)]
    no_huge_pages: bool,
    /// Write to the pages in this folder, even in a trial
    #[arg(long)]
    docs: Option<PathBuf>,
}

#[derive(Debug, Args)]
struct Solo {
    workload: Workload,
    /// ringbin, ringbin:POLICY or a peer
    #[arg(long, default_value = "ringbin")]
    cache: Contender,
    #[arg(long, default_value_t = 1, value_parser = thread_count())]
    threads: usize,
    #[arg(long, default_value_t = STANDARD_ENTRIES, value_parser = entry_count())]
    entries: usize,
    /// The length of a value, in bytes
    #[arg(long, default_value_t = VALUE_LEN, value_parser = between(0, 16 << 10))]
    value_len: usize,
    /// How long to run once the cache is filled
    #[arg(long, default_value_t = 5, value_parser = between(1, 3600))]
    seconds: usize,
    #[arg(long)]
    no_huge_pages: bool,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn thread_count() -> RangedU64ValueParser<usize> {
    between(1, 1024)
}

fn entry_count() -> RangedU64ValueParser<usize> {
    between(10_000, 1_000_000_000)
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command {
        Some(Command::Worker) => worker::serve(),
        Some(Command::Solo(solo)) => solo.run(),
        None => cli.compare.run(),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

impl Compare {
    fn run(&self) -> Result<()> {
        let (settings, docs) = (self.settings(), self.docs());
        let sections = match &self.sections[..] {
            [] if self.quick => &[Section::Speed],
            [] => Section::value_variants(),
            named => named,
        };
        // Find what is wrong now, and not after minutes of measuring.
        if sections.iter().any(|section| section.needs_traces()) {
            traces::load()?;
        }
        if let Some(docs) = docs {
            for section in sections {
                Report::default().spliced(docs, section.page(), &section.name())?;
            }
        }
        if cfg!(debug_assertions) {
            eprintln!(
                "warning: this build is not optimised, so its timings mean nothing; add --release"
            );
        }

        let mut machine = Report::default();
        machine.add(machine::description());
        writeln!(io::stdout(), "{}", machine.markdown())?;
        for (index, section) in sections.iter().enumerate() {
            let (name, start) = (section.name(), Instant::now());
            let progress = progress_bar(format!("[{}/{}] {name}", index + 1, sections.len()))?;
            let report = section.run(&settings, &progress)?;
            progress.finish_and_clear();
            writeln!(
                io::stdout(),
                "\n## {name} ({} s)\n\n{}",
                start.elapsed().as_secs(),
                report.markdown()
            )?;
            if let Some(docs) = docs {
                let published = report.publish(docs, section.page(), &name)?;
                if published && section.page() == PERFORMANCE_PAGE {
                    machine.publish(docs, PERFORMANCE_PAGE, "machine")?;
                }
            }
        }
        match docs {
            Some(docs) => eprintln!(
                "\nWrote the marked figures to {}.",
                docs.canonicalize()?.display()
            ),
            None => eprintln!("\nThis was a trial, so the docs are unchanged."),
        }
        Ok(())
    }

    /// Where to write, if anywhere.
    fn docs(&self) -> Option<&Path> {
        let trial = self.quick
            || self.peers.is_some()
            || self.workloads.is_some()
            || self.threads.is_some()
            || self.rounds.is_some()
            || self.entries.is_some()
            || self.mib.is_some()
            || self.no_huge_pages
            || cfg!(debug_assertions);
        self.docs.as_deref().or((!trial).then_some(Path::new(DOCS)))
    }

    fn settings(&self) -> Settings {
        let peers = match &self.peers {
            Some(peers) => peers.clone(),
            None if self.quick => vec![Contender::QuickCache],
            None => Contender::OTHERS.map(|(other, _)| other).into(),
        };
        // `lru` is compared with ringbin's own LRU, so that pair goes first, into the same heat.
        let pair = peers
            .contains(&Contender::Lru)
            .then_some([Contender::RINGBIN_LRU, Contender::Lru]);
        let rivals = pair
            .into_iter()
            .flatten()
            .chain(peers)
            .filter(|&one| one != Contender::RINGBIN);
        Settings {
            rivals: distinct(rivals),
            workloads: self
                .workloads
                .as_deref()
                .unwrap_or(Workload::value_variants())
                .to_vec(),
            threads: distinct(self.threads.as_deref().unwrap_or(&THREADS).iter().copied()),
            rounds: self
                .rounds
                .unwrap_or(if self.quick { QUICK_ROUNDS } else { ROUNDS }),
            entries: self.entries.unwrap_or(STANDARD_ENTRIES),
            capacity: self.mib.map(|mib| mib << 20),
            huge_pages: !self.no_huge_pages,
            quick: self.quick,
        }
    }
}

impl Solo {
    fn run(&self) -> Result<()> {
        let shape = Shape {
            value_len: self.value_len,
            huge_pages: !self.no_huge_pages,
            ..Shape::new(self.entries, self.workload.fit())
        };
        let start = Instant::now();
        let rig = Rig::new(self.cache, shape)?;
        rig.prepare(self.workload);
        writeln!(io::stdout(), "filled in {} ms", start.elapsed().as_millis())?;
        for _ in 0..self.seconds {
            let round = rig.round(self.workload, self.threads, |_, spent| spent.as_secs() >= 1);
            writeln!(
                io::stdout(),
                "{:.2} M/s, {:.1} ns a key on each thread, {:.1}% hits",
                round.rate / 1e6,
                1e9 * self.threads as f64 / round.rate,
                100.0 * round.hits as f64 / round.keys as f64,
            )?;
        }
        // Freeing the entries is no part of the profile.
        std::mem::forget(rig);
        Ok(())
    }
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

fn progress_bar(prefix: String) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {pos}/{len} {elapsed} {wide_msg}")?;
    let bar = ProgressBar::new(0).with_style(style).with_prefix(prefix);
    // Seldom, since drawing takes a core from the cache that is being timed.
    bar.enable_steady_tick(Duration::from_secs(1));
    Ok(bar.with_finish(ProgressFinish::AndClear))
}
