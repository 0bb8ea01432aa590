//! Removing entries: one by its key, the next victim, those that fail a test, or all.

use super::boundary::Boundary;
use super::context::{Context, NeedsClock, RemovalCause};
use super::state::Segment;
use crate::policy::Measure;
use crate::store::{Key, Layout, Queue, Record};

impl Segment {
    /// Removes `key`, and gives what `copy` makes of its entry, unless it had none or that had expired.
    #[inline]
    pub fn remove<T>(
        &mut self,
        key: Key,
        cx: &mut Context,
        copy: impl Fn(Record) -> T,
    ) -> Result<Option<T>, NeedsClock> {
        if self.lacks_time(cx.now) {
            return Err(NeedsClock);
        }
        self.expire_some(cx);
        let Some((place, record)) = self.store.find(key) else {
            return Ok(None);
        };
        let (len, copied) = (
            record.len(),
            (!record.is_expired(cx.now)).then(|| copy(record)),
        );
        self.discard(place, RemovalCause::Removed, cx);
        self.clean(len, cx);
        Ok(copied)
    }

    /// Evicts the policy's next victim that has not expired, and gives what `copy` makes of it.
    pub fn evict_one<T>(&mut self, cx: &mut Context, copy: impl Fn(Record) -> T) -> Option<T> {
        while !self.is_empty() {
            let victim = self.next_victim(Measure::Entries, cx.now);
            let record = self.store.record(victim.at);
            let (len, live) = (record.len(), !record.is_expired(cx.now));
            let copied = live.then(|| copy(record));
            self.discard(victim, RemovalCause::Evicted, cx);
            self.clean(len, cx);
            if live {
                return copied;
            }
        }
        None
    }

    /// Drops the expired entries, and those that `keep` refuses. Gives the number that went.
    pub fn retain(&mut self, cx: &mut Context, mut keep: impl FnMut(Record) -> bool) -> usize {
        let (entries, live) = (self.store.usage().entries, self.store.live());
        self.sweep(RemovalCause::Removed, cx, |record| !keep(record));
        self.clean(live - self.store.live(), cx);
        entries - self.store.usage().entries
    }

    pub(super) fn sweep(
        &mut self,
        cause: RemovalCause,
        cx: &mut Context,
        mut goes: impl FnMut(Record) -> bool,
    ) {
        for queue in [Queue::Main, Queue::Probation] {
            let mut walk = self.store.walk(queue);
            while let Some((at, record)) = self.store.step(&mut walk) {
                if record.is_expired(cx.now) || goes(record) {
                    self.discard(self.store.identify(at).1, cause, cx);
                }
            }
        }
    }

    /// Removes every entry, and gives the pages back. The index keeps its size, since the same
    /// entries tend to come back.
    pub fn clear(&mut self, cx: &mut Context) {
        // An untouched segment stays untouched.
        if self.counts.inserts.0 != 0 || !self.is_empty() {
            self.empty(RemovalCause::Removed, self.store.layout(), cx);
        }
    }

    pub(super) fn empty(&mut self, cause: RemovalCause, layout: Layout, cx: &mut Context) {
        if self.must_read_removed(cx) {
            let queues = [Queue::Main, Queue::Probation].into_iter();
            for (_, record) in queues.flat_map(|queue| self.store.records(queue)) {
                self.counts.count_removal(record, cause, cx);
            }
        } else {
            *self.counts.of(cause) += self.store.usage().entries as u64;
        }
        self.store.reset(layout);
        self.policy.clear();
        self.boundary = Boundary::new(layout);
    }
}
