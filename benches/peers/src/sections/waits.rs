//! How long work on the whole cache keeps another thread's single call waiting, by the wall clock.
//!
//! The cache is full of 100 B values that all have deadlines. It is filled again before each job.
//! The other thread alternates inserts of new keys and gets of recent ones.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use anyhow::Result;
use indicatif::ProgressBar;
use ringbin::Cache;

use crate::report::Report;
use crate::report::table::{Table, grouped, millis};
use crate::settings::Settings;

const CAPACITY: usize = 4 << 30;
const VALUE: [u8; 100] = [0xa5; _];
const HOUR: Duration = Duration::from_secs(3600);

/// The hours by which the cache's clock has been put forward.
static SKIPPED: AtomicU64 = AtomicU64::new(0);

type Job<'a> = &'a dyn Fn() -> Result<()>;

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let capacity = settings.capacity.unwrap_or(settings.scaled(CAPACITY));
    let start = Instant::now();
    let mut builder = Cache::builder(capacity)
        .clock(move || start.elapsed() + HOUR * SKIPPED.load(Relaxed) as u32);
    if !settings.huge_pages {
        builder = builder.huge_pages(false);
    }
    let cache = builder.build()?;
    let path = env::temp_dir().join(format!("ringbin-waits-{}", process::id()));

    let jobs: [(&str, Job); 7] = [
        ("none (the machine's noise)", &|| {
            thread::sleep(Duration::from_secs(5));
            Ok(())
        }),
        ("`iter`", &|| {
            black_box(cache.iter().count());
            Ok(())
        }),
        ("`save`", &|| {
            cache.save(&path)?;
            Ok(fs::remove_file(&path)?)
        }),
        ("`retain`, dropping half", &|| {
            cache.retain(|key, _| key[0] & 2 == 0);
            Ok(())
        }),
        ("`purge_expired`, half expired", &|| {
            SKIPPED.fetch_add(2, Relaxed);
            cache.purge_expired();
            Ok(())
        }),
        ("`resize`, a quarter larger", &|| {
            Ok(cache.resize(capacity / 4 * 5)?)
        }),
        ("`resize`, a quarter smaller", &|| {
            Ok(cache.resize(capacity / 4 * 3)?)
        }),
    ];
    progress.inc_length(jobs.len() as u64);

    let heading = format!("job in {} MiB", grouped(capacity >> 20));
    let mut table = Table::new(&heading, ["longest wait, ms", "whole job, s"]);
    let mut next = 0;
    for (name, job) in jobs {
        progress.set_message(name);
        if cache.capacity() != capacity {
            cache.resize(capacity)?;
        }
        // An entry takes more than its value, so this is more than the cache has room for.
        for _ in cache.len()..capacity / VALUE.len() {
            insert(&cache, &mut next);
        }
        let (wait, whole) = beside(&cache, &mut next, job)?;
        let whole = format!("{:.1}", whole.as_secs_f64());
        table.row(name, [millis(wait), whole].map(Some));
        progress.inc(1);
    }
    let mut report = Report::default();
    report.add(table);
    Ok(report)
}

/// Every other entry lives for an hour, and the rest for a day.
fn insert(cache: &Cache, next: &mut u64) {
    let ttl = HOUR * [1, 24][*next as usize % 2];
    let stored = cache.insert_with_ttl(next.to_le_bytes(), VALUE, ttl);
    stored.expect("a small entry fits");
    *next += 1;
}

/// Gives the longest call of another thread while `job` runs, and the time that `job` takes.
fn beside(cache: &Cache, next: &mut u64, job: Job) -> Result<(Duration, Duration)> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let caller = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !done.load(Relaxed) {
                let start = Instant::now();
                insert(cache, next);
                let middle = Instant::now();
                black_box(cache.get(next.saturating_sub(1000).to_le_bytes()));
                longest = longest.max(middle.elapsed()).max(middle - start);
            }
            longest
        });
        let start = Instant::now();
        let (outcome, whole) = (job(), start.elapsed());
        done.store(true, Relaxed);
        let longest = caller.join().expect("the caller does not panic");
        outcome.map(|()| (longest, whole))
    })
}
