//! Copying a small value into a `Bytes`, as a rule with no allocation.
//!
//! Most callers drop one value before they ask for the next. So each thread keeps a buffer for each length,
//! to the nearest line, and writes to it again once every copy that shared it has gone.

#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;

use bytes::Bytes;

use super::arch::LINE;

/// Enough for any value that lies in a ring, where there is a heap.
const BUFFERS: usize = 32;

struct Buffer {
    whole: UnsafeCell<Bytes>,
    /// The start of `whole`, with the right to write there.
    start: Cell<*mut u8>,
    /// The calls that have found it held. When this wraps, the thread leaves the buffer to its holder.
    refusals: Cell<u8>,
}

thread_local! {
    static ALL: [Buffer; BUFFERS] = const {
        [const {
            Buffer {
                whole: UnsafeCell::new(Bytes::new()),
                start: Cell::new(ptr::null_mut()),
                refusals: Cell::new(u8::MAX),
            }
        }; BUFFERS]
    };
}

#[inline(always)]
pub fn of<R>(value: &[u8], wrap: impl FnOnce(Bytes) -> R) -> R {
    let number = value.len().wrapping_sub(1) / LINE;
    let buffer = ALL.try_with(|all| all.get(number).map(ptr::from_ref));
    // SAFETY: it is this thread's, whose locals are not destroyed during this call.
    match buffer.ok().flatten().map(|buffer| unsafe { &*buffer }) {
        Some(buffer) if buffer.is_free() || buffer.renew((number + 1) * LINE) => {
            // SAFETY: the buffer is long enough, and no other `Bytes` can read it.
            // A `Bytes` that counts its clones keeps all that changes behind its pointer.
            let mut part = unsafe {
                (buffer.start.get()).copy_from_nonoverlapping(value.as_ptr(), value.len());
                ManuallyDrop::new(buffer.whole.get().read())
            };
            // Cut before it is cloned, since to change the result would keep the caller waiting for it.
            part.truncate(value.len());
            wrap(Bytes::clone(&part))
        }
        _ => wrap(allocate(value)),
    }
}

#[inline(never)]
fn allocate(value: &[u8]) -> Bytes {
    Box::<[u8]>::from(value).into()
}

impl Buffer {
    #[inline(always)]
    fn is_free(&self) -> bool {
        // SAFETY: only `renew` changes it, on this thread.
        let is_free = unsafe { &*self.whole.get() }.is_unique();
        // The last holder's reads come before the next write.
        fence(Acquire);
        is_free
    }

    /// Now and then, takes a new buffer of `len`. Says whether it has.
    #[inline(always)]
    fn renew(&self, len: usize) -> bool {
        self.refusals.set(self.refusals.get().wrapping_add(1));
        self.refusals.get() == 0 && (self.allocate(len), true).1
    }

    #[cold]
    fn allocate(&self, len: usize) {
        // With a byte to spare, its `Bytes` counts clones from the start.
        let mut bytes = vec![0; len + 1];
        bytes.pop();
        let (start, whole) = (bytes.as_mut_ptr(), Bytes::from(bytes));
        self.start.set(start);
        // SAFETY: nothing is borrowing the old one.
        drop(unsafe { self.whole.get().replace(whole) });
    }
}
