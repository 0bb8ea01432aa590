//! What snapshots need of a cache, beside [`Cache::copy_segment`].

use super::handle::Cache;
use super::shared::{Clock, Key};
use crate::segment::RestoreOutcome;
use crate::store::{Expiry, NewRecord, Time};

/// Entries whose buckets are loading at once.
const BATCH: usize = 16;

impl Cache {
    pub(crate) fn clock(&self) -> &Clock {
        &self.enter().clock
    }

    /// Stores each record whose key is absent, as hotter than those before it, and reports its
    /// outcome.
    pub(crate) fn restore_many<'a>(
        &self,
        mut records: impl Iterator<Item = NewRecord<'a>>,
        mut report: impl FnMut(RestoreOutcome),
    ) {
        let shared = self.enter();
        let reading = shared.time_if_needed().max(shared.clock.now_if_started());
        let mut batch: Vec<(Key, NewRecord)> = Vec::with_capacity(BATCH);
        loop {
            let next = records.by_ref().take(BATCH);
            batch.extend(next.map(|new| (shared.key_to_write(new.key), new)));
            if batch.is_empty() {
                return;
            }
            for (key, new) in batch.drain(..) {
                let outcome = shared.write(shared.shard(key), reading, |state, cx| {
                    let idle = cx.now.after_any(shared.lifetimes.to_idle);
                    let expiry = adopt(new.expiry, idle);
                    // A hit will put the idle time off by all of this cache's.
                    let is_far = Expiry { idle, ..expiry }.is_far(cx.now);
                    let new = NewRecord {
                        expiry,
                        is_far,
                        is_brief: false,
                        ..new
                    };
                    Ok(shared.restore(state, key, &new, cx))
                });
                report(outcome);
            }
        }
    }
}

/// Fits a saved expiry to a cache in which a new entry would go idle at `idle`. It never lengthens.
#[inline]
fn adopt(saved: Expiry, idle: Time) -> Expiry {
    match idle {
        // No hit will put the idle deadline off, so it is a deadline like any other.
        Time::NEVER => Expiry {
            deadline: saved.due(),
            idle,
        },
        _ => Expiry {
            idle: saved.idle.min(idle),
            ..saved
        },
    }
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
                let records = keys.iter().map(|key| NewRecord {
                    key,
                    value: &bytes[..random.usize(..longest)],
                    expiry: Expiry::NEVER,
                    is_far: false,
                    is_brief: false,
                });
                let (before, mut outcomes) = (cache.stats(), Vec::new());
                cache.restore_many(records, |outcome| outcomes.push(outcome));
                cache.check();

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
