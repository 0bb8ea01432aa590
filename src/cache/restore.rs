//! What snapshots need of a cache, beside [`Cache::copy_segment`].

use super::handle::Cache;
use crate::store::{Key, Life};
use crate::time::{Clock, Expiry, Refresh, Time};
use crate::write::Intent;

/// What became of an entry from a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestoreOutcome {
    Stored,
    Expired,
    TooLarge,
    /// The cache has its key already.
    Present,
}

/// A key, its value, its expiry and its time to refresh.
pub type Saved<'a> = (&'a [u8], &'a [u8], Expiry, Refresh);

/// Entries whose buckets are loading at once, which is about as many as a processor keeps up with.
const BATCH: usize = 16;

impl Cache {
    pub(crate) fn clock(&self) -> &Clock {
        self.shards().clock()
    }

    /// Whether a restore has met typed keys of an earlier release.
    #[cfg(feature = "serde")]
    #[inline]
    pub(crate) fn has_bare_keys(&self) -> &std::sync::atomic::AtomicBool {
        &self.shared.has_bare_keys
    }

    /// Stores each entry whose key is absent, as hotter than those before it, and reports its
    /// outcome.
    pub(crate) fn restore_many<'a>(
        &self,
        mut entries: impl Iterator<Item = Saved<'a>>,
        mut report: impl FnMut(RestoreOutcome),
    ) {
        let (shards, writer) = (self.shards(), self.writer());
        let reading = shards.clock().now_for_one_try();
        let mut batch: Vec<(Key, &[u8], Expiry, Refresh)> = Vec::with_capacity(BATCH);
        loop {
            let next = entries.by_ref().take(BATCH);
            batch.extend(next.map(|it| (shards.key_to_write(it.0), it.1, it.2, it.3)));
            if batch.is_empty() {
                return;
            }
            for (key, value, saved, refresh) in batch.drain(..) {
                let life_at = |now| adopt(saved, shards.lifetimes().expiry(now, None), now);
                let now = shards.clock().refresh(reading);
                if life_at(now).expiry.due() <= now {
                    report(RestoreOutcome::Expired);
                    continue;
                }
                let intent = |_: &mut _, now| {
                    Intent::Restore(Life {
                        refresh,
                        ..life_at(now)
                    })
                };
                let stored = writer.notifying(|it| writer.store(key, value, reading, it, intent));
                report(match stored {
                    Ok(true) => RestoreOutcome::Stored,
                    Ok(false) => RestoreOutcome::Present,
                    Err(_) => RestoreOutcome::TooLarge,
                });
            }
        }
    }
}

/// Fits a saved expiry to a cache in which a new entry would get a `fresh` one. It never lengthens.
#[inline]
fn adopt(mut saved: Expiry, fresh: Expiry, now: Time) -> Life {
    if saved.deadline == Time::NEVER {
        saved.deadline = fresh.deadline;
    }
    let idle = fresh.idle;
    let expiry = match idle {
        // No hit will put the idle deadline off, so it is a deadline like any other.
        Time::NEVER => Expiry {
            deadline: saved.due(),
            idle,
        },
        _ => Expiry {
            idle: saved.idle.min(idle),
            ..saved
        },
    };
    // A hit will put the idle time off by all of this cache's.
    let life = Life::new(Expiry { idle, ..expiry }, now);
    Life { expiry, ..life }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Policy;

    #[test]
    fn restoring_amid_traffic_keeps_every_structure_sound() {
        let (mut random, bytes) = (fastrand::Rng::with_seed(1), [0; 3_000]);
        for &policy in Policy::ALL {
            let builder = Cache::builder(32 << 10).policy(policy).hash_seed(1);
            let cache = builder.build().unwrap();
            for longest in [4, 3_000, 100].repeat(10) {
                let keys: Vec<_> = (0..300).map(|_| random.u16(..900).to_le_bytes()).collect();
                let records = (keys.iter()).map(|key| {
                    (
                        &key[..],
                        &bytes[..random.usize(..longest)],
                        Expiry::NEVER,
                        Refresh::DEFAULT,
                    )
                });
                let (before, mut outcomes) = (cache.stats(), Vec::new());
                cache.restore_many(records, |outcome| outcomes.push(outcome));
                cache.check(0);

                let stored = outcomes.iter().filter(|&&it| it == RestoreOutcome::Stored);
                let stored = stored.count() as u64;
                assert!(outcomes.len() == keys.len() && stored > 0);
                assert_eq!(cache.stats().inserts, before.inserts + stored);
                assert!(cache.contains_key(keys[keys.len() - 1]));
                for key in keys.iter().step_by(7) {
                    if cache.get(key).is_none() {
                        cache.insert(key, "").unwrap();
                    }
                }
            }
        }
    }
}
