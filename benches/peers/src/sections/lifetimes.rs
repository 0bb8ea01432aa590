//! Hit ratio with mixed lifetimes, in equal memory.
//!
//! Lifetimes are log-uniform and fixed by the key, values are 100 bytes, and the clock moves 10 ms
//! a request for an hour. `moka`'s pending tasks and `segcache`'s `expire` run before each request.
//!
//! `segcache`'s figure is the best of eight set-ups, in caches far smaller than it is built for. It
//! evicts by `RandomFifo`, because with `Merge` an insert in version 0.4.4 can spin without end
//! here. It rounds lifetimes to 8 seconds, from a segment's first write, so its entries expire
//! early.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ringbin::Policy;

use super::hits::best_in_bold;
use crate::clock::{self, Simulation};
use crate::common::keys::{KEY_LEN, VALUE_LEN, key};
use crate::contender::Contender;
use crate::report::Report;
use crate::report::table::Table;
use crate::settings::Settings;
use crate::stores::Store;
use crate::stores::expiring::{Peer, Ringbin, lifetime};
use crate::traces;
use crate::worker::{Worker, in_parallel};

const MOST_REQUESTS: usize = 360_000;
const BETWEEN_REQUESTS: Duration = Duration::from_millis(10);

/// Lifetimes leave few keys alive at once, so larger caches would never fill.
const CAPACITIES_KIB: [usize; 2] = [512, 2048];
const FEWEST_KEYS: usize = 10_000;

/// A purge reads the whole cache, which is too slow to do for every request.
const REQUESTS_PER_PURGE: usize = 50;

/// Enough that a peer's fixed costs vanish from its cost an entry.
const PROBE_ENTRIES: usize = 250_000;

/// segcache keeps a segment open for each band of lifetimes, so the best size depends on the case.
const ENTRIES_PER_SEGMENT: [usize; 4] = [4, 8, 16, 32];

/// The bytes of capacity for each slot of segcache's table: a roomy table, and a tight one.
const CAPACITY_PER_SLOT: [usize; 2] = [64, 128];
const SLOT_LEN: usize = 8;

enum Column {
    Ringbin {
        policy: Policy,
        purged: bool,
    },
    /// The resident bytes that an entry takes.
    Moka(f64),
    /// The same, without the table, for each of [`ENTRIES_PER_SEGMENT`].
    Segcache(Vec<f64>),
}

/// Percentages of the requests.
#[derive(Clone, Copy, Default)]
struct Outcome {
    hits: f64,
    /// Hits on entries that should have expired.
    late: f64,
}

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let mut traces = traces::load()?;
    traces.retain_mut(|trace| {
        trace.ids.truncate(MOST_REQUESTS);
        trace.ids.iter().collect::<HashSet<_>>().len() >= FEWEST_KEYS
    });
    ensure!(
        !traces.is_empty(),
        "no trace has {FEWEST_KEYS} distinct keys; add a longer one or choose other sections",
    );
    let columns = columns(settings)?;
    progress.inc_length((traces.len() * CAPACITIES_KIB.len() * columns.len()) as u64);

    let mut table = Table::new("hits, %", columns.iter().map(Column::label));
    let hits = |row: &[Outcome]| best_in_bold(row.iter().map(|one| Some(one.hits)).collect());
    let mut rows = Vec::new();
    for trace in &traces {
        progress.set_message(trace.name.clone());
        for kib in CAPACITIES_KIB {
            let row = in_parallel(&columns, |column| {
                let outcome = column.measure(kib << 10, &trace.ids);
                outcome.inspect(|_| progress.inc(1))
            })?;
            let mib = kib as f64 / 1024.0;
            table.row(format!("`{}`, {mib} MiB", trace.name), hits(&row));
            rows.push(row);
        }
    }
    let mean = |column: usize| Outcome {
        hits: rows.iter().map(|row| row[column].hits).sum::<f64>() / rows.len() as f64,
        late: rows.iter().map(|row| row[column].late).sum::<f64>() / rows.len() as f64,
    };
    let means: Vec<_> = (0..columns.len()).map(mean).collect();
    table.row("mean", hits(&means));
    let late = means.iter().map(|mean| Some(format!("{:.2}", mean.late)));
    table.row("of which past the deadline", late);
    let worst_loss = |column: usize| {
        let losses = rows.iter().map(|row| row[column].hits - row[0].hits);
        (column > 0).then(|| format!("{:.2}", losses.fold(0.0, f64::max)))
    };
    table.row(
        "ringbin's worst loss, points",
        (0..columns.len()).map(worst_loss),
    );

    let mut report = Report::default();
    report.add(table);
    let charges: Vec<_> = columns.iter().filter_map(Column::charge).collect();
    if !charges.is_empty() {
        report.add(format!(
            "Beyond its key and value, an entry is charged {}.",
            charges.join(", and ")
        ));
    }
    Ok(report)
}

fn columns(settings: &Settings) -> Result<Vec<Column>> {
    let mut columns = Vec::new();
    for one in settings.lineup(|_| true) {
        match one {
            Contender::Ringbin(policy) => {
                columns.extend([false, true].map(|purged| Column::Ringbin { policy, purged }));
            }
            Contender::Moka => {
                let resident = Worker::expiring(Peer::Moka, PROBE_ENTRIES)?;
                columns.push(Column::Moka(resident / PROBE_ENTRIES as f64));
            }
            Contender::Segcache => {
                let slots = (2 * PROBE_ENTRIES).next_power_of_two();
                let costs = in_parallel(ENTRIES_PER_SEGMENT, |per_segment| {
                    let peer = Peer::Segcache { per_segment, slots };
                    let resident = Worker::expiring(peer, PROBE_ENTRIES)?;
                    Ok((resident - (slots * SLOT_LEN) as f64) / PROBE_ENTRIES as f64)
                })?;
                columns.push(Column::Segcache(costs));
            }
            _ => {}
        }
    }
    Ok(columns)
}

impl Column {
    fn label(&self) -> String {
        match *self {
            Self::Ringbin { policy, purged } => {
                Contender::Ringbin(policy).label() + if purged { ", purged" } else { "" }
            }
            Self::Moka(_) => Contender::Moka.label(),
            Self::Segcache(_) => Contender::Segcache.label(),
        }
    }

    fn charge(&self) -> Option<String> {
        let overhead = |cost: f64| (cost - (KEY_LEN + VALUE_LEN) as f64).round();
        match self {
            Self::Ringbin { .. } => None,
            Self::Moka(cost) => Some(format!("{} B in `moka`", overhead(*cost))),
            Self::Segcache(costs) => Some(format!(
                "from {} to {} B in `segcache`, which also pays {SLOT_LEN} B for each slot of its table",
                overhead(*costs.last()?),
                overhead(*costs.first()?),
            )),
        }
    }

    fn measure(&self, capacity: usize, ids: &[u64]) -> Result<Outcome> {
        let of_peer = |peer: Peer, bytes: usize, cost: f64| -> Result<Outcome> {
            let simulation = Simulation::start()?;
            let store = peer.open((bytes as f64 / cost) as usize)?;
            Ok(replay(&*store, ids, &simulation, |_| store.pause()))
        };
        match self {
            &Self::Ringbin { policy, purged } => {
                let simulation = Simulation::start()?;
                let store = Ringbin::new(policy, capacity)?;
                Ok(replay(&store, ids, &simulation, |request| {
                    if purged && request % REQUESTS_PER_PURGE == 0 {
                        store.0.purge_expired();
                    }
                }))
            }
            Self::Moka(cost) => of_peer(Peer::Moka, capacity, *cost),
            Self::Segcache(costs) => {
                let mut best = Outcome::default();
                for (per_segment, &cost) in ENTRIES_PER_SEGMENT.into_iter().zip(costs) {
                    for slots in CAPACITY_PER_SLOT.map(|bytes| capacity / bytes) {
                        let peer = Peer::Segcache { per_segment, slots };
                        let outcome = of_peer(peer, capacity - slots * SLOT_LEN, cost)?;
                        if outcome.hits > best.hits {
                            best = outcome;
                        }
                    }
                }
                Ok(best)
            }
        }
    }
}

/// `tidy` runs before each request, and is given its number.
fn replay(store: &dyn Store, ids: &[u64], time: &Simulation, tidy: impl Fn(usize)) -> Outcome {
    let (mut hits, mut late) = (0, 0);
    let (mut value, mut out) = ([0xa5; VALUE_LEN], Vec::new());
    for (request, &id) in ids.iter().enumerate() {
        time.advance(BETWEEN_REQUESTS);
        tidy(request);
        let (key, now) = (key(id), clock::now().as_millis());
        out.clear();
        if store.get(&key, &mut out) {
            let deadline = out.first_chunk().expect("a value starts with its deadline");
            hits += 1;
            late += usize::from(now > u128::from_le_bytes(*deadline));
        } else {
            let deadline = (now + lifetime(&key).as_millis()).to_le_bytes();
            value[..deadline.len()].copy_from_slice(&deadline);
            store.insert(&key, &value);
        }
    }
    let percent = |count: usize| 100.0 * count as f64 / ids.len() as f64;
    Outcome {
        hits: percent(hits),
        late: percent(late),
    }
}
