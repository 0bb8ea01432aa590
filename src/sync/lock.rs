//! A reader-writer lock whose readers write no shared line while writes are rare, after BRAVO
//! (Dice and Kogan, USENIX ATC 2019).
//!
//! A lock that has been read many times in a row becomes *biased*. A reader then only *announces*
//! itself, in a slot that belongs to its thread. The next writer revokes the bias, and waits for
//! those who have announced. Everything `unsafe` here rests on three invariants:
//!
//! 1. A slot has one announcement at a time, since it belongs to one thread and must be empty.
//! 2. A reader announces and then checks the bias; a writer clears the bias and then checks the
//!    slots. All four are sequentially consistent, so at least one of them sees the other.
//! 3. The bias is set only under the inner lock, and a writer that clears it holds that lock until
//!    the announced readers have left. So while a writer has the data, the bias is off and no such
//!    reader is inside.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::collections::TryReserveError;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::sync::{
    AtomicBool, AtomicUsize, RwLock, RwLockReadGuard, RwLockWriteGuard, ThreadId, back_off,
};

/// The reads in a row that make a lock biased: this many, and as many for each thread whose slot
/// the next writer would have to check. In tests it is few, so that both states are met.
const STREAK: u32 = if cfg!(any(test, fuzzing)) { 0 } else { 2 };

/// A slot holds this, or the address of a lock, or an odd number that stands for a batch of them.
const EMPTY: usize = 0;

/// Aligned to two lines, because processors fetch lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Slot {
    announced: AtomicUsize,
    /// Misses, then hits.
    reads: [AtomicU64; 2],
    /// Tells one batch from the next, so that a writer waits for only one.
    batches: AtomicU32,
    /// The locks of the latest batch, a bit for each number.
    covered: [crate::sync::AtomicU64; 4],
}

impl Slot {
    /// If this sees a later batch than its caller did, the earlier has ended.
    #[inline(always)]
    fn covers(&self, number: u8) -> bool {
        self.covered[usize::from(number / 64)].load(Acquire) >> (number % 64) & 1 == 1
    }

    /// Only its thread may call this.
    #[inline(always)]
    fn count(&self, hit: bool) {
        let count = &self.reads[usize::from(hit)];
        count.store(count.load(Relaxed).wrapping_add(1), Relaxed);
    }
}

/// A slot for each of the first so many threads. Any others take the inner locks.
pub struct Readers(Vec<Slot>);

impl Readers {
    pub fn new(slots: usize) -> Result<Self, TryReserveError> {
        let mut all = Vec::new();
        all.try_reserve_exact(slots)?;
        all.resize_with(slots, Slot::default);
        Ok(Self(all))
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * size_of::<Slot>()
    }

    /// Announces a reader of the locks with these `numbers`. It must wait for no lock.
    #[inline]
    pub fn announce_batch(&self, numbers: impl Iterator<Item = usize>) -> Option<Announcement<'_>> {
        let (slot, mut covered) = (self.free_slot()?, [0_u64; 4]);
        numbers.for_each(|number| covered[number / 64 % 4] |= 1 << (number % 64));
        (slot.covered.iter().zip(covered)).for_each(|(word, bits)| word.store(bits, Release));
        let batch = slot.batches.load(Relaxed).wrapping_add(2);
        slot.batches.store(batch, Relaxed);
        slot.announced.swap(batch as usize | 1, SeqCst);
        Some(Announcement::new(self, slot))
    }

    /// This thread's, unless it has none or is using it.
    #[inline(always)]
    fn free_slot(&self) -> Option<&Slot> {
        (self.0.get(ThreadId::number())).filter(|slot| slot.announced.load(Relaxed) == EMPTY)
    }

    fn in_use(&self) -> impl Iterator<Item = &Slot> {
        self.0.iter().take(ThreadId::most_taken())
    }

    /// Counts a read in this thread's slot, and says whether it has one.
    #[inline(always)]
    pub fn count(&self, hit: bool) -> bool {
        let slot = self.0.get(ThreadId::number());
        slot.inspect(|slot| slot.count(hit)).is_some()
    }

    /// The reads that threads have counted in their slots.
    pub fn reads(&self, hit: bool) -> u64 {
        let counts = self
            .in_use()
            .map(|slot| slot.reads[usize::from(hit)].load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }
}

/// While this lasts, no writer gets past a lock that it covers and that was seen to be biased.
pub struct Announcement<'a> {
    readers: &'a Readers,
    slot: &'a Slot,
    _same_thread: PhantomData<*const ()>,
}

impl<'a> Announcement<'a> {
    #[inline(always)]
    fn new(readers: &'a Readers, slot: &'a Slot) -> Self {
        Self {
            readers,
            slot,
            _same_thread: PhantomData,
        }
    }

    #[inline(always)]
    pub fn count(&self, hit: bool) {
        self.slot.count(hit);
    }
}

impl Drop for Announcement<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.slot.announced.store(EMPTY, Release);
    }
}

#[repr(C)]
pub struct Lock<T> {
    inner: RwLock<()>,
    biased: AtomicBool,
    /// What a batch knows it by. Several locks may have the same.
    number: u8,
    /// Reads since the last write. Readers may race and lose a count.
    streak: AtomicU32,
    readers: Arc<Readers>,
    data: UnsafeCell<T>,
}

// SAFETY: it hands out `&T` and `&mut T` as any reader-writer lock does.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub fn new(data: T, number: usize, readers: Arc<Readers>) -> Self {
        Self {
            inner: RwLock::new(()),
            biased: AtomicBool::new(false),
            number: number as u8,
            streak: AtomicU32::new(0),
            readers,
            data: UnsafeCell::new(data),
        }
    }

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Only a hint.
    #[inline(always)]
    pub fn is_biased(&self) -> bool {
        self.biased.load(Relaxed)
    }

    /// About how many reads there have been since the last write.
    #[inline(always)]
    pub fn streak(&self) -> u32 {
        self.streak.load(Relaxed)
    }

    /// Reads, if this thread has a slot. While the lock is biased, that writes no shared line. Otherwise
    /// it asks whether it `may_lock`, and counts towards a bias.
    #[inline(always)]
    pub fn read_in_slot(&self, may_lock: impl FnOnce() -> bool) -> Option<SlotGuard<'_, T>> {
        let slot = self.readers.free_slot()?;
        // A reader that announced regardless could keep a revoking writer waiting.
        let is_announced = self.is_biased() && {
            slot.announced.swap(self.address(), SeqCst);
            self.biased.load(SeqCst)
        };
        let announcement = Announcement::new(&self.readers, slot);
        let _inner = match is_announced {
            true => None,
            false => Some(self.read_unbiased(slot, may_lock)?),
        };
        Some(SlotGuard {
            lock: self,
            announcement,
            _inner,
        })
    }

    #[inline(never)]
    fn read_unbiased(
        &self,
        slot: &Slot,
        may_lock: impl FnOnce() -> bool,
    ) -> Option<RwLockReadGuard<'_, ()>> {
        slot.announced.store(EMPTY, Release);
        let guard = may_lock().then(|| self.read())?;
        guard.prefer_bias();
        Some(guard.1)
    }

    /// Reads under the announcement of a batch, if the lock is biased.
    #[inline(always)]
    pub fn read_under<'a>(&'a self, all: &'a Announcement) -> Option<&'a T> {
        // Only a batch has an `Announcement` that is not inside a guard.
        let is_covered = std::ptr::eq(all.readers, &*self.readers) && all.slot.covers(self.number);
        // SAFETY: announced and then found biased, so a writer will wait for `all` to be dropped.
        (is_covered && self.biased.load(SeqCst)).then(|| unsafe { &*self.data.get() })
    }

    #[inline]
    pub fn read(&self) -> ReadGuard<'_, T> {
        ReadGuard(self, self.inner.read())
    }

    #[inline]
    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        Some(ReadGuard(self, self.inner.try_read()?))
    }

    #[inline(always)]
    pub fn write(&self) -> WriteGuard<'_, T> {
        self.exclude_readers(self.inner.write())
    }

    /// Waits for readers that have announced themselves, but for nobody who has the inner lock.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        Some(self.exclude_readers(self.inner.try_write()?))
    }

    #[inline(always)]
    fn exclude_readers<'a>(&'a self, inner: RwLockWriteGuard<'a, ()>) -> WriteGuard<'a, T> {
        if self.biased.load(Relaxed) {
            self.revoke();
        }
        self.streak.store(0, Relaxed);
        WriteGuard(self, inner)
    }

    /// Ends the bias, and waits for each reader that was announced then. A later one finds it off.
    #[cold]
    fn revoke(&self) {
        self.biased.swap(false, SeqCst);
        for slot in self.readers.in_use() {
            let (seen, mut round) = (slot.announced.load(SeqCst), 0);
            let is_inside = seen == self.address() || seen & 1 == 1 && slot.covers(self.number);
            while is_inside && slot.announced.load(SeqCst) == seen {
                back_off(round);
                round += 1;
            }
        }
    }
}

pub struct SlotGuard<'a, T> {
    lock: &'a Lock<T>,
    announcement: Announcement<'a>,
    _inner: Option<RwLockReadGuard<'a, ()>>,
}

impl<T> SlotGuard<'_, T> {
    #[inline(always)]
    pub fn count(&self, hit: bool) {
        self.announcement.count(hit);
    }
}

impl<T> Deref for SlotGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: it has the inner lock, or announced and then found the lock biased. Either way a writer
        // waits until this is dropped.
        unsafe { &*self.lock.data.get() }
    }
}

pub struct ReadGuard<'a, T>(&'a Lock<T>, RwLockReadGuard<'a, ()>);

impl<T> ReadGuard<'_, T> {
    /// Counts a read that would rather have been biased, towards making the lock so.
    #[inline]
    pub fn prefer_bias(&self) {
        ThreadId::take();
        let Lock { streak, biased, .. } = self.0;
        let reads = streak.load(Relaxed).saturating_add(1);
        streak.store(reads, Relaxed);
        if reads > STREAK
            && reads > STREAK * (1 + ThreadId::most_taken().min(self.0.readers.0.len()) as u32)
        {
            biased.store(true, SeqCst);
        }
    }
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the inner lock keeps writers out.
        unsafe { &*self.0.data.get() }
    }
}

pub struct WriteGuard<'a, T>(
    &'a Lock<T>,
    #[expect(dead_code, reason = "it unlocks")] RwLockWriteGuard<'a, ()>,
);

impl<T> WriteGuard<'_, T> {
    /// For a holder that turns out to have only read, and so is not to end the streak.
    #[inline]
    pub fn set_streak(&self, reads: u32) {
        self.0.streak.store(reads, Relaxed);
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: as for `deref_mut`.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the inner lock keeps out all who take it, and invariant 3 the announced.
        unsafe { &mut *self.0.data.get() }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::thread;

    use super::*;

    fn biased<T>(data: T, slots: usize) -> Lock<T> {
        let lock = Lock::new(data, 7, Arc::new(Readers::new(slots).unwrap()));
        lock.read().prefer_bias();
        lock
    }

    #[test]
    fn a_writer_ends_the_bias_at_once_and_waits_for_an_announced_reader() {
        for is_for_all in [false, true] {
            let (lock, other) = (biased(0, 1_000), biased(0, 1_000));
            let one = (!is_for_all).then(|| lock.read_in_slot(|| false).unwrap());
            let all = is_for_all.then(|| lock.readers.announce_batch(7..8).unwrap());
            assert!(
                lock.read_in_slot(|| false).is_none(),
                "a slot was used twice"
            );
            assert!(all.iter().all(|all| other.read_under(all).is_none()));
            let under = all.as_ref().map(|all| lock.read_under(all).unwrap());
            let data = std::ptr::from_ref(under.or(one.as_deref()).unwrap());
            thread::scope(|scope| {
                scope.spawn(|| *lock.write() = 1);
                while lock.is_biased() {
                    thread::yield_now();
                }
                (0..100).for_each(|_| thread::yield_now());
                // SAFETY: this thread is still announced.
                assert_eq!(unsafe { data.read_volatile() }, 0);
                drop((one, all));
            });
            assert_eq!(*lock.read(), 1);
        }
    }

    #[test]
    fn a_batch_keeps_no_writer_from_the_locks_that_it_does_not_read() {
        let lock = biased(0, 1_000);
        let batch = lock.readers.announce_batch((0..7).chain(8..256)).unwrap();
        assert!(lock.read_under(&batch).is_none());
        *lock.write() = 1;
    }

    #[test]
    fn no_reader_sees_half_a_write_however_threads_come_and_go() {
        // With few slots, some threads have none.
        for slots in [0, 3, 1_000] {
            let lock = biased([0_u64; 32], slots);
            let is_whole = |data: &[u64; 32]| data.iter().all(|&it| it == data[0]);
            let work = || {
                for turn in 0..300 {
                    if turn % 20 == 0 {
                        lock.write()
                            .iter_mut()
                            .for_each(|it| *it = std::hint::black_box(*it + 1));
                    } else if let Some(data) = lock.read_in_slot(|| false) {
                        assert!(is_whole(&data));
                    } else {
                        let data = lock.read();
                        data.prefer_bias();
                        assert!(is_whole(&data));
                    }
                }
            };
            (0..20).for_each(|_| thread::scope(|scope| (0..6).for_each(|_| _ = scope.spawn(work))));
            assert_eq!(lock.read()[31], 20 * 6 * 15);
        }
    }
}
