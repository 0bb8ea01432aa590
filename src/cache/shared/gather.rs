//! Moving memory and limits from the segments that have too much to one that lacks them.
//!
//! A writer that lacks something keeps its key's home locked, and visits other segments one at a
//! time. It waits for medium and large ones, of which it holds none meanwhile, but only *tries*
//! other homes. So no two writers can wait for each other.
//!
//! It takes first what others can spare without evicting, then from those above their targets, in
//! steps of a sixteenth of a segment and at most 1 MiB, unless the entry needs more.

use super::class::{Class, SegmentId};
use super::ledger::Resource;
use super::shard::ShardState;
use super::state::Shared;
use crate::segment::Context;
use crate::sync::back_off;

/// Memory moves in steps of one part in this many of a segment, up to this many bytes, unless an
/// entry needs more. A segment is content within one step of its target.
const STEP_PART: usize = 16;
pub const STEP_BYTES: usize = 1 << 20;

/// What a segment wants in the pool before it stores an entry.
#[derive(Clone, Copy, Debug)]
pub struct Lack {
    pub resource: Resource,
    pub amount: usize,
    pub urgency: Urgency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Only if that evicts nothing.
    Spare,
    /// From segments that are above their targets.
    Due,
    /// From anyone: the entry cannot be stored without it.
    Required,
}

pub fn step(len: usize) -> usize {
    (len / STEP_PART).min(STEP_BYTES)
}

impl Shared {
    /// Fills the pool for `taker`, as far as the urgency allows. `home` is locked already.
    #[cold]
    pub(super) fn gather(
        &self,
        lack: Lack,
        taker: Option<SegmentId>,
        mut home: Option<&mut ShardState>,
        cx: &mut Context,
    ) {
        let account = self.ledger.account(lack.resource);
        // Asks each segment of `class` at most once, and says whether the pool has enough.
        let mut ask = |class: Class, kept: Option<f64>| {
            let shards = self.shards_of(class);
            for _ in 0..shards.len() {
                let missing = account.lacks(lack.amount);
                let is_idle = self.ledger.spare(class) > 0 || self.ledger.has_expired(class);
                if missing == 0 || (kept.is_none() && !is_idle) {
                    break;
                }
                let number = self.ledger.next_donor(class, shards.len());
                let id = SegmentId::new(class, number);
                if Some(id) == taker && kept != Some(0.0) {
                    continue;
                }
                let mut lend = |state: &mut ShardState| {
                    self.lend(state, lack.resource, missing, kept, cx);
                    self.after_write(state);
                };
                match home.as_deref_mut() {
                    Some(home) if home.id == id => lend(home),
                    Some(_) if class == Class::Small => {
                        shards[number]
                            .lock
                            .try_write()
                            .iter_mut()
                            .for_each(|state| lend(state));
                    }
                    _ => lend(&mut shards[number].lock.write()),
                }
            }
            account.has(lack.amount)
        };

        if lack.resource == Resource::Memory && Class::ALL.into_iter().any(|class| ask(class, None))
        {
            return;
        }
        // Donors keep less and less of their targets, until at last the taker gives too.
        let parts: &[f64] = match lack.urgency {
            Urgency::Spare => &[],
            Urgency::Due => &[1.0],
            Urgency::Required => &[1.0, 0.75, 0.5, 0.25],
        };
        for &part in parts {
            let kept = |class| (self.ledger.target(lack.resource, class) as f64 * part) as usize;
            let excess = |class| account.held_by(class) as i128 - kept(class) as i128;
            let mut classes = Class::ALL;
            classes.sort_unstable_by_key(|&class| -excess(class));
            // The taker's own class may be at its target and yet be divided unevenly.
            let may_give = |class| excess(class) > 0 || taker.is_some_and(|id| id.class == class);
            if classes
                .into_iter()
                .any(|class| may_give(class) && ask(class, Some(part)))
            {
                return;
            }
        }
        let mut round = 0;
        while lack.urgency == Urgency::Required
            && !Class::ALL.into_iter().any(|class| ask(class, Some(0.0)))
        {
            // Others hold the homes that have it, and will let go or give it up themselves.
            back_off(round);
            round += 1;
        }
    }

    /// Puts about `amount` in the pool, keeping the part `kept` of the segment's target, or with
    /// `None` every entry.
    fn lend(
        &self,
        state: &mut ShardState,
        resource: Resource,
        amount: usize,
        kept: Option<f64>,
        cx: &mut Context,
    ) {
        let target = self.target(resource, state.id.class);
        match resource {
            Resource::Limit(measure) => {
                let limits = state.segment.limits;
                let share = if self.away.get().is_some() {
                    target
                } else {
                    measure.of(limits.share)
                };
                let kept = (share as f64 * kept.unwrap_or(1.0)) as usize;
                let most = measure.of(limits.most).saturating_sub(amount).max(kept);
                if measure.of(state.segment.store().usage()) > most {
                    let floor = if limits.evict_to < 1.0 {
                        limits.batch_floor(share).min(most)
                    } else {
                        most
                    };
                    state.segment.evict_down_to(measure, Some(floor), cx);
                }
                self.lower_limit(state, measure, measure.of(state.segment.store().usage()));
            }
            Resource::Memory => {
                if kept.is_none() && state.segment.spare() < amount {
                    // A full segment must lose a fifth of its entries before it has anything spare.
                    let bytes = amount + step(state.segment.memory()).max(STEP_BYTES / 4);
                    let found = state.segment.expire_bytes(bytes, cx);
                    self.ledger.set_has_expired(state.id.class, found);
                }
                let shape = state.segment.shape();
                let least = match kept {
                    Some(part) => (target as f64 * part) as usize,
                    None => shape.len - state.segment.spare(),
                };
                let smaller = match shape.len.saturating_sub(amount.max(step(shape.len))) {
                    _ if state.segment.is_empty() && kept.is_none() => shape.within(0),
                    len if len > least => shape.within(len),
                    _ if least == 0 => shape.within(0),
                    _ => shape.within(least.saturating_add(shape.page - 1)),
                };
                // Only a segment that is to keep nothing goes dormant.
                let smaller = match smaller.len {
                    0 if least > 0 && !state.segment.is_empty() => shape.holding(0),
                    _ => smaller,
                };
                if smaller.len < shape.len {
                    self.set_shape(state, smaller, cx);
                    self.publish_spare(state, state.segment.spare());
                } else if kept.is_none() {
                    self.publish_spare(state, 0);
                }
            }
        }
    }
}
