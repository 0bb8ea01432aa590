//! Turns a deadlock, in which loads wait for each other, into a panic.
//!
//! A flight knows the thread that is inside its loader, and one table knows the flight that each
//! blocked thread waits for. Whoever would close a cycle is the last of it to block, and so finds
//! all the rest in place. The table is the process's, since a cycle may run through several caches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::state::Flight;
use crate::sync::thread_local;

/// How much of a key a message shows.
const SHOWN: usize = 60;

const NOBODY: usize = 0;

/// Its lock also orders the reads of `runner`: a thread that is listed wrote its marks before.
static BLOCKED: Mutex<BTreeMap<usize, Arc<Flight>>> = Mutex::new(BTreeMap::new());

/// A number that no other living thread has.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Flight {
    /// Says whether this thread is now inside the loader.
    pub fn set_running(&self, is_running: bool) {
        let runner = if is_running { this_thread() } else { NOBODY };
        self.runner.store(runner, Relaxed);
    }

    /// Panics if this thread is inside the loader, which is all that a future can find out.
    pub fn refuse_recursion(&self) {
        if self.runner.load(Relaxed) == this_thread() {
            report(&[self]);
        }
    }
}

/// This thread's entry in the table.
pub struct Blocked(usize);

impl Blocked {
    /// Panics if `flight` cannot end until this thread has stopped waiting for it.
    pub fn on(flight: &Arc<Flight>) -> Self {
        let (me, mut blocked) = (this_thread(), BLOCKED.lock());
        let runner = |flight: &Flight| flight.runner.load(Relaxed);
        let chain = || std::iter::successors(Some(flight), |it| blocked.get(&runner(it)));
        let mut runners = chain().take(blocked.len() + 1).map(|it| runner(it));
        if let Some(mine) = runners.position(|it| it == me) {
            let cycle: Vec<_> = chain().take(mine + 1).cloned().collect();
            drop(blocked);
            report(&cycle.iter().map(Arc::as_ref).collect::<Vec<_>>());
        }
        blocked.insert(me, Arc::clone(flight));
        Self(me)
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        let _flight = BLOCKED.lock().remove(&self.0);
    }
}

#[cold]
fn report(cycle: &[&Flight]) -> ! {
    let name = |flight: &&Flight| {
        let (shown, rest) = flight.key.split_at(flight.key.len().min(SHOWN));
        let more = if rest.is_empty() { "" } else { "..." };
        format!("\"{}{more}\"", shown.escape_ascii())
    };
    let names: Vec<_> = cycle.iter().chain(cycle.first()).map(name).collect();
    panic!(
        "recursive load: loads wait for each other in a circle, and would never end: {}; have one \
         of these loaders read the source directly, or use get or peek",
        names.join(" needs ")
    );
}
