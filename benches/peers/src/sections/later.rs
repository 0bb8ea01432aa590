//! Hit ratio for writes that are read later, where no read inserts.
//!
//! Every cache gets the same calls, so a lag is a share of the capacity in bytes of keys and values,
//! without anyone's overhead. Peers are limited by weight, as in [`sizes`].

use anyhow::Result;
use indicatif::ProgressBar;

use super::hits::best_in_bold;
use super::sizes;
use crate::contender::Contender;
use crate::report::Report;
use crate::report::table::Table;
use crate::settings::Settings;
use crate::stores::weighted::{self, Budget, KEY_LEN, Op};
use crate::worker::in_parallel;

const CAPACITY: usize = 32 << 20;

/// The bytes that a load writes. Hits are counted after the first third of them.
const WRITTEN: usize = 12 * CAPACITY;

/// The sizes of entries, keys included.
const SMALL: usize = KEY_LEN + 500;
const MEDIUM: usize = KEY_LEN + 16_000;
const LARGE: usize = KEY_LEN + 1_000_000;

/// Each call, with the id and the size of its entry.
type Load = Vec<(Op, u64, usize)>;

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    use Contender::{Moka, QuickCache};

    let loads = [
        ("500 B values, lag 15%", SMALL, lagged(15, 1)),
        ("500 B values, lag 40%", SMALL, lagged(40, 1)),
        ("500 B values, lag 50%, a tenth read", SMALL, lagged(50, 10)),
        ("16 kB values, batches of 40%", MEDIUM, batches(40)),
    ];
    let mut lineup = settings.lineup(|one| matches!(one, QuickCache | Moka));
    let mut overheads = sizes::overheads(&lineup, settings, progress)?;
    lineup.insert(1, Contender::RINGBIN_LRU);
    overheads.insert(1, 0);
    progress.inc_length((loads.len() * lineup.len()) as u64);

    let mut table = Table::new("read later, hits, %", lineup.iter().map(|one| one.label()));
    for (name, mean_size, load) in loads {
        progress.set_message(name);
        let percents = in_parallel(lineup.iter().zip(&overheads), |(&one, &overhead)| {
            let budget = Budget {
                capacity: CAPACITY,
                overhead,
                mean_size,
                seed: 0,
            };
            replay(one, budget, &load).inspect(|_| progress.inc(1))
        })?;
        table.row(name, best_in_bold(percents.into_iter().map(Some).collect()));
    }
    let mut report = Report::default();
    report.add(table);
    Ok(report)
}

/// How many entries of `size` make up `percent` of the capacity.
fn entries(percent: usize, size: usize) -> u64 {
    (CAPACITY * percent / 100 / size) as u64
}

/// One value in `one_in` is read, once a further `percent` of the capacity has been written.
fn lagged(percent: usize, one_in: u64) -> Load {
    let (lag, mut rng) = (entries(percent, SMALL), fastrand::Rng::with_seed(0));
    let mut load = Load::new();
    for id in 0..(WRITTEN / SMALL) as u64 {
        load.push((Op::Write, id, SMALL));
        if id >= lag && rng.u64(..one_in) == 0 {
            load.push((Op::Read, id - lag, SMALL));
        }
    }
    load
}

/// Large values that nobody reads fill the cache. Then each batch of `percent` of the capacity is
/// written and read back.
fn batches(percent: usize) -> Load {
    let (unread, batch) = (entries(100, LARGE), entries(percent, MEDIUM));
    let mut load: Load = (0..unread).map(|id| (Op::Write, id, LARGE)).collect();
    let end = unread + ((WRITTEN - CAPACITY) / MEDIUM) as u64;
    for first in (unread..end).step_by(batch as usize) {
        for op in [Op::Write, Op::Read] {
            load.extend((first..first + batch).map(|id| (op, id, MEDIUM)));
        }
    }
    load
}

fn replay(one: Contender, budget: Budget, load: &Load) -> Result<f64> {
    let mut serve = weighted::open::<usize>(one, budget)?;
    let (mut written, mut reads, mut hits) = (0, 0, 0);
    for &(op, id, size) in load {
        let hit = serve(op, id, size);
        if op == Op::Write {
            written += size;
        } else if written > WRITTEN / 3 {
            reads += 1;
            hits += u32::from(hit);
        }
    }
    Ok(100.0 * f64::from(hits) / f64::from(reads))
}
