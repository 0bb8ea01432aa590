//! Changing the sizes that a miniature's stubs stand for, with no change to their order.

use super::context::{Context, RemovalCause};
use super::state::Segment;
use crate::policy::SlotPolicy;
use crate::store::{Queue, Record, STUB_KEY};

impl Segment {
    /// Gives each stub the payload that `weigh` names, and removes those for which it names none.
    pub fn reweigh(&mut self, cx: &mut Context, weigh: impl Fn(Record) -> Option<usize>) {
        let live = self.store.live();
        for queue in Queue::BOTH {
            let mut walk = self.store.walk(queue);
            while let Some((at, stub)) = self.store.step(&mut walk) {
                let (old, new) = (stub.payload(), weigh(stub).map(|it| it.max(STUB_KEY)));
                match new {
                    None => self.discard(self.store.identify(at).1, RemovalCause::Removed, cx),
                    Some(new) if new == old => {}
                    Some(new) => {
                        self.store.reweigh(at, new);
                        if let Some(policy) = self.policy.slots() {
                            let slot = self.store.identify(at).1.slot;
                            policy.on_reweigh(self.store.index(), slot, old, new);
                        }
                    }
                }
            }
        }
        self.clean(live - self.store.live(), cx);
    }
}
