//! Telling the user of entries that have left, once the lock is released.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::segment::{RemovalCause, Removals};

/// A thread keeps a buffer of up to this many bytes, which is little beside its stack. A larger one is
/// the cache's, so that it is freed with the cache.
const ALWAYS_KEPT: usize = 256 << 10;

/// The cache frees such a buffer after this many calls in a row that used under an eighth of it, which
/// is seldom enough that allocating it again costs each call next to nothing.
const MOST_LIGHT_USES: u32 = 4096;

/// Beyond one, the cache keeps large buffers of up to one part in this many of its capacity. That
/// is what the write of the largest entry may displace.
const KEPT_PART: usize = 8;

/// Large values of up to one part in this many of that stay the cache's until they are reported.
const VALUES_PART: usize = 4;

/// Listeners nest this deep on one thread, which takes little of its stack. What the calls of the deepest
/// remove waits for the outermost.
const MOST_NESTED: usize = 4;

thread_local! {
    /// A stack, because a listener may write to the cache and so need a second buffer.
    static SPARE: RefCell<Buffers> = const { RefCell::new(Vec::new()) };
    /// The addresses of the listeners that are running, innermost first, and then zeroes.
    static RUNNING: Cell<[usize; MOST_NESTED]> = const { Cell::new([0; MOST_NESTED]) };
    static WAITING: RefCell<VecDeque<(Arc<Callback>, Buffer)>> = const { RefCell::new(VecDeque::new()) };
}

/// Boxed, so that a call with no listener has two words to pass around and not twenty.
type Buffers = Vec<Box<Buffer>>;

type Callback = dyn Fn(&[u8], &[u8], RemovalCause) + Send + Sync;

pub struct Listener {
    callback: Arc<Callback>,
    large: Mutex<Buffers>,
    /// Whether `large` has any, so that most caches never take its lock.
    has_large: AtomicBool,
    most_kept: usize,
}

impl Listener {
    pub fn new(callback: Arc<Callback>, capacity: usize) -> Self {
        Self {
            callback,
            large: Mutex::default(),
            has_large: AtomicBool::new(false),
            most_kept: capacity / KEPT_PART,
        }
    }

    /// Whether this thread is inside the listener.
    pub(super) fn is_running(&self) -> bool {
        RUNNING.get().contains(&Arc::as_ptr(&self.callback).addr())
    }

    fn take_buffer(&self) -> Box<Buffer> {
        let large = self.has_large.load(Relaxed).then(|| {
            let mut large = self.large.lock();
            self.has_large.store(large.len() > 1, Relaxed);
            large.pop()
        });
        let small = || SPARE.try_with(|spare| spare.borrow_mut().pop()).ok()?;
        let mut buffer = large.flatten().or_else(small).unwrap_or_default();
        buffer.removals.is_nested = self.is_running();
        buffer.removals.may_keep = self.most_kept / VALUES_PART;
        buffer
    }

    fn put_back(&self, buffer: Box<Buffer>) {
        if buffer.allocated() <= ALWAYS_KEPT {
            let _ = SPARE.try_with(|spare| spare.borrow_mut().push(buffer));
        } else if buffer.light_uses < MOST_LIGHT_USES {
            let mut large = self.large.lock();
            let kept: usize = large.iter().map(|it| it.allocated()).sum();
            if kept == 0 || kept.saturating_add(buffer.allocated()) <= self.most_kept {
                large.push(buffer);
                self.has_large.store(true, Relaxed);
            }
        }
    }
}

/// The removals of one call, on their way to the listener. Where there is none, it is nothing.
pub struct Notifier<'a>(Option<(&'a Listener, Box<Buffer>)>);

impl<'a> Notifier<'a> {
    /// With a buffer that has been [left](Self::finish) by an earlier call, so that the steady state
    /// allocates nothing.
    #[inline]
    pub fn reused(listener: Option<&'a Listener>) -> Self {
        Self(listener.map(|listener| (listener, listener.take_buffer())))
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
            buffer.deliver(&listener.callback);
        }
    }

    /// Like [`finish`](Self::finish), but frees a buffer that a thread would not keep.
    pub fn finish_small(mut self) {
        self.deliver();
        self.0
            .take_if(|(_, buffer)| buffer.allocated() > ALWAYS_KEPT);
        self.finish();
    }

    /// Delivers, and leaves the buffer for a later call.
    #[inline]
    pub fn finish(&mut self) {
        if self.0.is_some() {
            self.finish_listening();
        }
    }

    #[inline(never)]
    fn finish_listening(&mut self) {
        self.deliver();
        if let Some((listener, buffer)) = self.0.take() {
            listener.put_back(buffer);
        }
    }
}

#[derive(Default)]
struct Buffer {
    removals: Removals,
    light_uses: u32,
}

impl Buffer {
    fn allocated(&self) -> usize {
        self.removals.allocated()
    }

    fn deliver(&mut self, callback: &Arc<Callback>) {
        let running = RUNNING.get();
        if running[MOST_NESTED - 1] != 0 && !self.removals.causes.is_empty() {
            self.removals.let_go();
            let wait = |all: &RefCell<VecDeque<_>>| {
                all.borrow_mut()
                    .push_back((callback.clone(), std::mem::take(self)))
            };
            // A thread whose locals are being destroyed can only go deeper.
            let _ = WAITING.try_with(wait);
        }
        let mut outcome = self.drain(callback);
        while running[0] == 0
            && let Ok(Some((callback, mut buffer))) =
                WAITING.try_with(|all| all.borrow_mut().pop_front())
        {
            outcome = outcome.and(buffer.drain(&callback));
        }
        outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
    }

    /// Gives the first panic, if the listener has any.
    fn drain(&mut self, callback: &Arc<Callback>) -> std::thread::Result<()> {
        let Removals {
            records, causes, ..
        } = &mut self.removals;
        let (outer, mut outcome) = (RUNNING.get(), Ok(()));
        let mut running = outer;
        running.rotate_right(1);
        running[0] = Arc::as_ptr(callback).addr();
        RUNNING.set(running);
        for cause in causes.drain(..) {
            let record = records.pop().expect("a record for each cause");
            let notify = AssertUnwindSafe(|| callback(record.key, record.value, cause));
            outcome = outcome.and(panic::catch_unwind(notify));
        }
        RUNNING.set(outer);
        let light = records.allocated() > ALWAYS_KEPT.max(records.used().saturating_mul(8));
        self.light_uses = if light { self.light_uses + 1 } else { 0 };
        records.clear();
        self.removals.let_go();
        outcome
    }
}
