//! Telling the user of entries that have left, once the lock is released.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};

use crate::segment::{RemovalCause, Removals};

pub type Listener = Box<dyn Fn(&[u8], &[u8], RemovalCause) + Send + Sync>;

/// A thread keeps a buffer of up to this many bytes however little it uses it.
const ALWAYS_KEPT: usize = 256 << 10;

/// It frees a larger one after this many calls in a row that used under an eighth of it.
const PATIENCE: u32 = 4096;

thread_local! {
    /// A stack, because a listener may write to the cache and so need a second buffer.
    static SPARE: RefCell<Vec<Buffer>> = const { RefCell::new(Vec::new()) };
}

/// The removals of one call, on their way to the listener. Where there is none, it is nothing.
pub struct Notifier<'a>(Option<(&'a Listener, Buffer)>);

impl<'a> Notifier<'a> {
    /// With a buffer that this thread has [put back](Self::put_back), so that the steady state
    /// allocates nothing.
    #[inline]
    pub fn reused(listener: Option<&'a Listener>) -> Self {
        Self(listener.map(|listener| (listener, Buffer::take())))
    }

    /// With a buffer of its own, for a call that would leave the thread's as large as a segment.
    pub fn fresh(listener: Option<&'a Listener>) -> Self {
        Self(listener.map(|listener| (listener, Buffer::default())))
    }

    #[inline]
    pub fn removals(&mut self) -> Option<&mut Removals> {
        self.0.as_mut().map(|(_, buffer)| &mut buffer.removals)
    }

    /// Reports every removal, even if the listener panics on some, and then resumes the first
    /// such panic.
    #[inline]
    pub fn deliver(&mut self) {
        if let Some((listener, buffer)) = &mut self.0 {
            buffer.drain(listener);
        }
    }

    /// Leaves the buffer for this thread's next call.
    #[inline]
    pub fn put_back(self) {
        if let Some((_, buffer)) = self.0 {
            buffer.put_back();
        }
    }
}

#[derive(Default)]
struct Buffer {
    removals: Removals,
    light_uses: u32,
}

impl Buffer {
    fn take() -> Self {
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop());
        spare.ok().flatten().unwrap_or_default()
    }

    fn drain(&mut self, listener: &Listener) {
        let Removals { records, causes } = &mut self.removals;
        let mut outcome = Ok(());
        for cause in causes.drain(..) {
            let record = records.pop().expect("a record for each cause");
            let notify = AssertUnwindSafe(|| listener(record.key, record.value, cause));
            outcome = outcome.and(panic::catch_unwind(notify));
        }
        let light = records.allocated() > ALWAYS_KEPT.max(records.used().saturating_mul(8));
        self.light_uses = if light { self.light_uses + 1 } else { 0 };
        records.reset(0);
        outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
    }

    fn put_back(self) {
        if self.light_uses < PATIENCE {
            let _ = SPARE.try_with(|spare| spare.borrow_mut().push(self));
        }
    }
}
