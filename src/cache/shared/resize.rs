//! Moving every segment to the memory of another capacity, one at a time.

use std::sync::atomic::Ordering::Relaxed;

use super::class::{ByClass, Class};
use super::gather::{Lack, Urgency};
use super::ledger::Resource;
use super::plan::{Geometry, Regions};
use super::shard::ShardState;
use super::state::Shared;
use crate::error::BuildErrorKind;
use crate::segment::Context;

impl Shared {
    /// Runs no code of the user's. Nothing changes if it fails.
    pub fn resize(&self, capacity: usize, cx: &mut Context) -> Result<(), BuildErrorKind> {
        let _resizing = self.resizing.lock();
        let (old, mut new) = (*self.geometry.lock(), self.planner.geometry(capacity)?);
        // Homes that cannot lend must leave room for the other classes' heap from the start.
        if let Some(away) = self.away.get().filter(|_| !new.has_classes()) {
            let less = self
                .planner
                .geometry(capacity.saturating_sub(away.overhead));
            new = less.unwrap_or(new).without_classes();
        }
        let homes = self.planner.map(&new, Class::Small)?;

        // Meanwhile, take only the sizes that suit both. Then wait for the writes that took more.
        let shrinks = new.max_entry[Class::Large] < old.max_entry[Class::Large];
        if shrinks {
            let _geometry = self.geometry.lock();
            self.accept_sizes(&new);
        }
        self.shards
            .iter()
            .for_each(|shard| drop(shard.lock.write()));
        let mut regions = self
            .switch_to(new)
            .inspect_err(|_| self.accept_sizes(&self.geometry.lock()))?;
        regions[Class::Small] = homes;

        let memory = self.ledger.memory();
        // Where memory is shared, each segment keeps what it uses, or its part of what there will
        // be.
        let used = |state: &ShardState| state.segment.memory() - state.segment.spare();
        let all_used: usize = self
            .all_shards()
            .map(|shard| used(&shard.lock.read()))
            .sum();
        let ratio =
            ((self.shards.len() * new.reserved[Class::Small]) as f64 / all_used as f64).min(1.0);
        // The larger classes first, so that any entries to be sent home have shrunk with the rest.
        for class in Class::ALL.into_iter().rev() {
            let regions = std::mem::take(&mut regions[class]);
            for (shard, region) in self.shards_of(class).iter().zip(regions) {
                self.with_locked(shard, |state| {
                    cx.now = self.clock.refresh(cx.now);
                    let shape = state.segment.shape();
                    let is_shared = self.away.get().is_some() && new.has_classes();
                    let len = match class {
                        Class::Small if !is_shared => region.len(),
                        _ => (used(state) as f64 * ratio) as usize,
                    };
                    let max_entry = shrinks.then_some(new.max_entry[Class::Large]);
                    state.segment.resize(region, len, max_entry, cx);
                    memory.record(class, shape.footprint(), state.segment.shape().footprint());
                    if class == Class::Small && !new.has_classes() {
                        self.send_home(state, cx);
                    }
                    // Nothing keeps the figure up to date until there are other classes.
                    let spare = self
                        .away
                        .get()
                        .map_or(state.segment.memory(), |_| state.segment.spare());
                    self.publish_spare(state, spare);
                });
            }
        }
        self.finish_resize(&new, cx);
        self.capacity.store(capacity, Relaxed);
        Ok(())
    }

    /// Maps the larger classes anew if they exist. If not, they will be built for `new`.
    fn switch_to(&self, new: Geometry) -> Result<ByClass<Regions>, BuildErrorKind> {
        let (mut geometry, mut regions) = (self.geometry.lock(), ByClass::default());
        if self.away.get().is_some() {
            for class in Class::AWAY {
                regions[class] = self.planner.map(&new, class)?;
            }
        }
        *geometry = new;
        // The larger total holds until the end, so a writer can always gather what it needs.
        let memory = self.ledger.memory();
        memory.set_total(memory.total().max(self.memory_in(&new)));
        Ok(regions)
    }

    /// Brings a home's keys back from the other classes, in a cache that is now too small for them.
    fn send_home(&self, home: &mut ShardState, cx: &mut Context) {
        let number = home.id.number as usize;
        for shard in self.serving(number) {
            self.with_locked(shard, |from| {
                let is_ours = |key: &[u8]| self.home_of(key) == number;
                let moved = from.segment.hand_over(&mut home.segment, is_ours, cx);
                for measure in self.shared_limits() {
                    let account = self.ledger.account(Resource::Limit(measure));
                    account.pass(from.id.class, Class::Small, measure.of(moved));
                }
            });
        }
    }

    /// The memory that segments have to share. Hold the lock of `self.geometry`.
    fn memory_in(&self, geometry: &Geometry) -> usize {
        let away = self.away.get().filter(|_| geometry.has_classes());
        self.shards.len() * geometry.reserved[Class::Small] - away.map_or(0, |away| away.overhead)
    }

    fn finish_resize(&self, new: &Geometry, cx: &mut Context) {
        if !new.has_classes() {
            for shard in self.all_shards().skip(self.shards.len()) {
                self.with_locked(shard, |state| {
                    self.set_shape(state, state.segment.shape().within(0), cx)
                });
            }
        }
        {
            let geometry = self.geometry.lock();
            self.ledger.memory().set_total(self.memory_in(new));
            self.accept_sizes(&geometry);
        }
        // Rounding, and the pages at the segments' edges, may have left a debt.
        let (resource, urgency) = (Resource::Memory, Urgency::Required);
        self.gather(
            Lack {
                resource,
                amount: 0,
                urgency,
            },
            None,
            None,
            cx,
        );
    }
}
