//! A snapshot in a real file, and what restoring it may do.
//!
//! The file's deadlines are on the wall clock, so the real time since the save counts against them.
//! That is the one thing in a run that its bytes do not decide.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use std::{env, fs, process};

use bytes::Bytes;

use super::life::{Due, Life, after};
use super::op::AGES;
use crate::Cache;

/// A key, its value and its life.
pub type Row = (Bytes, Bytes, Life);

pub struct Saved {
    /// A folder of its own, since a save lists the folder that it writes to.
    folder: PathBuf,
    rows: Vec<Row>,
    /// When it was saved, on the run's clock and on the wall clock.
    at: (u128, SystemTime),
}

impl Saved {
    /// `rows` are the live entries of `cache`.
    pub fn new(cache: &Cache, rows: Vec<Row>, now: u128) -> Self {
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        let (process, serial) = (process::id(), SERIAL.fetch_add(1, Relaxed));
        let saved = Self {
            folder: env::temp_dir().join(format!("ringbin-model-{process}-{serial}")),
            rows,
            at: (now, SystemTime::now()),
        };
        fs::create_dir_all(&saved.folder).unwrap();
        assert_eq!(cache.save(saved.path()).unwrap(), saved.rows.len());
        saved
    }

    fn path(&self) -> PathBuf {
        self.folder.join("snapshot")
    }

    /// Gives the number of entries that were stored, and those of them that are still there.
    pub fn restore(
        &self,
        cache: &Cache,
        now: u128,
        to_live: Option<Duration>,
    ) -> (usize, Vec<Row>) {
        let rows = self.rows.iter();
        let (present, absent): (Vec<_>, Vec<_>) = rows.partition(|row| cache.contains_key(&row.0));
        let restored = cache.restore(self.path()).unwrap();
        // Each end is rounded to a millisecond.
        let lost = self.at.1.elapsed().unwrap_or(AGES).as_millis() + 1;

        let fits = |row: &Row| row.0.len() + row.1.len() <= cache.max_entry_size();
        let lasts = |row: &Row| row.2.lasts_at(self.at.0 + lost);
        let count =
            |rows: &[&Row], is: &dyn Fn(&Row) -> bool| rows.iter().filter(|it| is(it)).count();
        let surely = count(&absent, &|row| fits(row) && lasts(row));
        assert!((surely..=count(&absent, &fits)).contains(&restored.entries));
        assert!((count(&present, &fits)..=present.len()).contains(&restored.present));
        assert!(restored.too_large <= self.rows.iter().filter(|row| !fits(row)).count());
        assert!(restored.expired <= self.rows.iter().filter(|row| !lasts(row)).count());
        let left_out = restored.present + restored.too_large + restored.expired;
        assert_eq!(restored.entries + left_out, self.rows.len());

        let absent: BTreeMap<_, _> = absent.iter().map(|&row| (&row.0[..], row)).collect();
        let (own, mut back) = (cache.clock().now_if_started(), Vec::new());
        cache.for_each_record(|_, record| {
            let row = absent.get(record.key).filter(|_| !record.is_expired(own));
            let Some((key, value, saved)) = row else {
                return;
            };
            assert_eq!(record.value, value, "promise 1: {key:?}");
            let life = Life {
                deadline: after(now, own.until(record.expiry().deadline)),
                idle: after(now, own.until(record.expiry().idle)),
                refresh: (record.refresh().own())
                    .and_then(|it| after(now, own.until(it)))
                    .map_or(Due::InWindow, Due::At),
            };
            match (saved.refresh, life.refresh) {
                (Due::At(old), Due::At(new)) => {
                    let had = AGES.as_millis().min(old.saturating_sub(self.at.0));
                    assert!(
                        (had.saturating_sub(lost)..=had).contains(&AGES.as_millis().min(new - now))
                    );
                }
                (old, new) => assert!(new == Due::InWindow && !matches!(old, Due::At(_))),
            }
            let deadline = saved.deadline.or(after(self.at.0, to_live));
            for (old, new) in [(deadline, life.deadline), (saved.idle, life.idle)] {
                let had = old.map(|due| AGES.as_millis().min(due - self.at.0));
                let has = new.map(|due| AGES.as_millis().min(due - now));
                let least = had.map(|left| left.saturating_sub(lost));
                assert!(least <= has && has <= had, "{has:?} is left of {had:?}");
            }
            back.push((key.clone(), value.clone(), life));
        });
        assert!(back.len() <= restored.entries);
        (restored.entries, back)
    }
}

impl Drop for Saved {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
