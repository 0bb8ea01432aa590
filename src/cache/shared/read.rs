//! Reading an entry as an access.
//!
//! Nearly every read of the default policy finds its home [biased](super::lock) and its entry far
//! from any deadline. That path is inlined into the caller, and all else is out of line.

use super::shard::{Key, Shard};
use super::state::Shared;
use crate::segment::{NeedsClock, Segment};
use crate::store::{Record, Time};

/// What a look at a key's home has shown, without the exact time.
pub(super) enum Look<'a> {
    Hit(Record<'a>),
    Miss,
    /// It may have expired, or be in another class.
    Unsure,
}

impl Shared {
    /// `take` gets the record under the lock, or `None`.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Option<Record>) -> R) -> R {
        if let Some(home) = self.shard(key).lock.read_biased() {
            match self.look(&home.segment, key) {
                Look::Hit(record) => {
                    home.count(true);
                    return take(Some(record));
                }
                Look::Miss => {
                    home.count(false);
                    drop(home);
                    return take(None);
                }
                Look::Unsure => {}
            }
        }
        self.read_locked(key, &mut { Time::UNREAD }, take)
    }

    /// Tells the policy of a hit, which must be one that readers can share.
    #[inline(always)]
    pub(super) fn look<'a>(&self, home: &'a Segment, key: Key) -> Look<'a> {
        match home.store().find(key.hash, key.bytes) {
            Some((place, record))
                if !record.is_timed() || self.clock.is_well_before(record.due()) =>
            {
                home.shared_hit(place);
                Look::Hit(record)
            }
            None if self.away.get().is_none() => {
                // An insert is apt to follow, and will look for the key's ghost.
                home.store()
                    .index()
                    .address()
                    .prefetch_ghosts(key.hash, self.extras);
                Look::Miss
            }
            _ => Look::Unsure,
        }
    }

    /// Reads the clock into `now`, if it must and that has not been done.
    #[inline(never)]
    pub(super) fn read_locked<R>(
        &self,
        key: Key,
        now: &mut Time,
        mut take: impl FnOnce(Option<Record>) -> R,
    ) -> R {
        self.prefetch_side_data(key);
        if *now == Time::UNREAD && !(self.shared_reads && self.clock.has_rough_time()) {
            *now = self.time_if_needed();
        }
        loop {
            let away = |take| match self.away.get() {
                None => Ok(Err(take)),
                Some(away) => self.read_away(&mut away.candidates(key.hash), key, *now, take),
            };
            match self.read_in(self.shard(key), key, *now, take, away) {
                Ok(Ok(hit)) => return hit,
                Ok(Err(take)) => {
                    self.shard(key).reads.count_shared(false);
                    self.hint(key).get().prefetch_ghosts(key.hash, self.extras);
                    return take(None);
                }
                Err(unused) => (take, *now) = (unused, self.clock.now()),
            }
        }
    }

    /// The rest of a read that has missed at home, which is still locked.
    #[inline(never)]
    fn read_away<'a, R, F>(
        &self,
        shards: &mut impl Iterator<Item = &'a Shard>,
        key: Key,
        now: Time,
        take: F,
    ) -> Result<Result<R, F>, F>
    where
        F: FnOnce(Option<Record>) -> R,
    {
        match shards.next() {
            Some(shard) => self.read_in(shard, key, now, take, |take| {
                self.read_away(shards, key, now, take)
            }),
            None => Ok(Err(take)),
        }
    }

    /// Reads from one segment, and on a miss runs `otherwise` with it still locked. Gives `take`
    /// back in the inner error if every segment missed, and in the outer if it needs the clock.
    #[inline(always)]
    fn read_in<R, F>(
        &self,
        shard: &Shard,
        key: Key,
        reading: Time,
        take: F,
        otherwise: impl FnOnce(F) -> Result<Result<R, F>, F>,
    ) -> Result<Result<R, F>, F>
    where
        F: FnOnce(Option<Record>) -> R,
    {
        if self.shared_reads {
            let state = shard.lock.read();
            if std::ptr::eq(shard, self.shard(key)) {
                state.prefer_bias();
            }
            let Some((place, record)) = state.segment.store().find(key.hash, key.bytes) else {
                return otherwise(take);
            };
            if record.is_timed() && !self.clock.is_well_before(record.due()) {
                match self.clock.refresh(reading) {
                    Time::UNREAD => return Err(take),
                    now if record.is_expired(now) => return Ok(Err(take)),
                    _ => {}
                }
            }
            shard.reads.count_shared(true);
            state.segment.shared_hit(place);
            return Ok(Ok(take(Some(record))));
        }

        let segment = &mut shard.lock.write().segment;
        let now = self.clock.refresh(reading);
        match segment.find_to_hit(key.hash, key.bytes, now) {
            Ok(Some((place, _))) => {
                shard.reads.count(true);
                segment.hit(place, now, now.after_any(self.lifetimes.to_idle));
                Ok(Ok(take(Some(segment.store().record(place.at)))))
            }
            Ok(None) => otherwise(take),
            Err(NeedsClock) => Err(take),
        }
    }
}
