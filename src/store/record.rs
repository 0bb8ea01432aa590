//! The bytes of one entry in a ring.
//!
//! ```text
//! record:  │ header │ deadline? │ idle deadline? │ key │ value │
//! large:   │ header │ deadline? │ idle deadline? │ key, unless it is long │ handle │
//!
//! header:  kind:2 key length:6 │ value length:8                     key ≤ 59, value ≤ 255
//!          kind:2 MEDIUM:6     │ key length:8  │ value length:16
//!          kind:2 FAR:6        │ key length:8  │ value length:16
//!          kind:2 LONG:6       │ key length:32 │ value length:32
//!          kind:2 REFRESH:6    │ key length:32 │ value length:32    a refresh time follows the deadlines
//!
//! dead:    kind:2 length:6                                          1 to 62 bytes in all
//!          kind:2 LONG:6       │ length:32
//! ```
//!
//! A deadline is a four-byte [`Stamp`], or after any of the last three headers a time in eight bytes.
//!
//! A large entry's value lies in the heap, and so does a long key. It has one of the last two headers, with
//! the top bit of the key's length set. Everything `unsafe` here rests on one invariant: a live large record
//! in a ring owns its handle, from [`NewRecord::write`] until [`Record::into_extent`], and a copy of one is
//! read only while a clone of that handle is held.
//!
//! A *stub* stands for an entry of some size in a [miniature](crate::sampling), and has no value. Its header
//! is that of a large record, with the top bit of the value's length set as well. The first length is
//! what it adds to its payload, and the second is the size of its entry.
//!
//! A dead record is overwritten by a tombstone: a header that tells the ring how far to skip.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::Range;

use bytes::Bytes;

use super::arch::{LINE, prefetch};
use super::copy;
use super::hash::{Hash, Hasher, Key};
use super::stamp::{Base, Stamp};
use crate::memory::{Extent, ExtentRef, Handle};
use crate::time::{Expiry, Refresh, Time};

const KIND_SHIFT: u32 = 6;
const CODE_MASK: u8 = (1 << KIND_SHIFT) - 1;

/// The kind of a tombstone. Kinds 0 to 2 are live records with that many deadlines.
const TOMBSTONE: u8 = 3;

/// Codes that stand in the place of a short length, each for a wider header.
const REFRESH: u8 = CODE_MASK - 3;
const FAR: u8 = CODE_MASK - 2;
const MEDIUM: u8 = CODE_MASK - 1;
const LONG: u8 = CODE_MASK;

/// The longest key whose length is its code.
const SHORT_KEY: u8 = REFRESH - 1;

const SHORT_HEADER: usize = 2;
const MEDIUM_HEADER: usize = 4;
const LONG_HEADER: usize = 9;
const STAMP: usize = size_of::<Stamp>();
const TIME: usize = size_of::<Time>();

/// Added to the key's length in a large record, and to both lengths in a stub. No entry is this long.
const LARGE: usize = 1 << 31;

/// The length of a stub's key. A billion real keys share so few of these that no estimate moves.
pub const STUB_KEY: usize = 5;

/// A large entry's key lies in its record if it is no longer than this, so that a search need not touch the
/// heap. In tests it is short, so that both kinds are met.
const INLINE_KEY: usize = if cfg!(any(test, fuzzing)) { 8 } else { 128 };

/// The lines of a large value that a hit asks for, which is enough to set the processor's own prefetcher going.
const VALUE_LINES: usize = 8;

const HANDLE: usize = size_of::<Handle>();

/// The most that a large record has in the place of a key and a value.
pub const LARGE_BODY: usize = INLINE_KEY + HANDLE;

/// What a large entry with `key` has in the heap after its value.
#[inline]
pub fn tail_of(key: &[u8]) -> &[u8] {
    if key.len() > INLINE_KEY { key } else { &[] }
}

/// The most that a record adds to its key and value.
pub const MAX_OVERHEAD: usize = LONG_HEADER + 3 * TIME;

/// Where a record's value is.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Inline,
    Large,
    Stub,
}

/// A live record, read in place.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// All of it, header included.
    pub bytes: &'a [u8],
    /// Its first byte.
    first: u8,
    form: Form,
    base: Base,
}

impl<'a> Record<'a> {
    /// Reads the live record at the start of `bytes`. Its expiry needs its [base](Self::with_base).
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Self {
        debug_assert!(tombstone_len(bytes).is_none());
        let [first, second] = array(bytes, 0);
        let (code, times) = (first & CODE_MASK, usize::from(first >> KIND_SHIFT));
        let (key_at, key_len, value_len) = match code {
            // One comparison shows that it is short, live and untimed.
            _ if first <= SHORT_KEY => (SHORT_HEADER, first.into(), second.into()),
            ..=SHORT_KEY => (SHORT_HEADER + STAMP * times, code.into(), second.into()),
            MEDIUM | FAR => {
                let value_len = u16::from_le_bytes(array(bytes, 2)).into();
                (
                    MEDIUM_HEADER + time_width(code) * times,
                    second.into(),
                    value_len,
                )
            }
            _ if read_len(bytes, 1) >= LARGE => return Self::read_large(bytes),
            _ => (long_key_at(first), read_len(bytes, 1), read_len(bytes, 5)),
        };
        let bytes = &bytes[..key_at + key_len + value_len];
        // SAFETY: the three parts add up to its length.
        let (key, value) = unsafe { bytes.get_unchecked(key_at..).split_at_unchecked(key_len) };
        Self {
            key,
            value,
            bytes,
            first,
            form: Form::Inline,
            base: Base::default(),
        }
    }

    #[inline(always)]
    fn read_large(bytes: &'a [u8]) -> Self {
        let key_at = long_key_at(bytes[0]);
        let (key_len, rest) = (read_len(bytes, 1) - LARGE, &bytes[key_at..]);
        let (form, key, value, len) = if read_len(bytes, 5) >= LARGE {
            (Form::Stub, &rest[..STUB_KEY], &[][..], STUB_KEY)
        } else {
            let (inline, rest) = rest.split_at(if key_len <= INLINE_KEY { key_len } else { 0 });
            // SAFETY: the value is held while these bytes are borrowed, and a long key is its tail.
            unsafe {
                let extent = ExtentRef::new(&rest[..HANDLE].as_chunks().0[0]);
                let key = if key_len <= INLINE_KEY {
                    inline
                } else {
                    extent.tail(key_len)
                };
                (Form::Large, key, extent.value(), inline.len() + HANDLE)
            }
        };
        Self {
            key,
            value,
            bytes: &bytes[..key_at + len],
            first: bytes[0],
            form,
            base: Base::default(),
        }
    }

    /// Where its value lies, unless that is in the record.
    #[inline(always)]
    pub fn extent(&self) -> Option<ExtentRef<'a>> {
        // SAFETY: as for `read_large`, which has found the handle at its end.
        (self.form == Form::Large)
            .then(|| unsafe { ExtentRef::new(self.bytes.last_chunk().unwrap_unchecked()) })
    }

    /// Takes over the record's hold on its value.
    ///
    /// # Safety
    ///
    /// The record must be in a ring, and never be read again.
    #[inline(always)]
    pub unsafe fn into_extent(self) -> Option<Extent> {
        // SAFETY: `write` stored the handle, and the caller gives it up.
        self.extent().map(|it| unsafe { it.into_extent() })
    }

    #[inline(always)]
    pub fn hash(&self, hasher: Hasher) -> Hash {
        match self.extent() {
            Some(extent) if self.key.len() > INLINE_KEY => Hash::from_bits(extent.hash()),
            _ => hasher.hash(self.key),
        }
    }

    /// Its value: the very bytes if it is large, and otherwise a copy.
    #[inline(always)]
    pub fn to_bytes(self) -> Bytes {
        self.to_bytes_in(|bytes| bytes)
    }

    /// Each way of making the `Bytes` has its own call to `wrap`, so that it is made where the caller will
    /// have it. To move it there would wait for every load before.
    #[inline(always)]
    pub fn to_bytes_in<R>(self, wrap: impl FnOnce(Bytes) -> R) -> R {
        match self.extent() {
            Some(extent) => {
                // Its first lines are then on their way while the count is.
                (0..VALUE_LINES)
                    .for_each(|line| prefetch(self.value.as_ptr().addr() + line * LINE));
                wrap(extent.share())
            }
            None => copy::of(self.value, wrap),
        }
    }

    #[inline(always)]
    pub fn with_base(self, base: Base) -> Self {
        Self { base, ..self }
    }

    #[inline]
    pub fn base(&self) -> Base {
        self.base
    }

    /// Compares in pieces that may overlap. A call would cost more, in the registers that it takes.
    #[inline(always)]
    pub fn has_key(&self, key: &[u8]) -> bool {
        #[inline(always)]
        fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
            (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
        }
        let (own, len) = (self.key, key.len());
        if own.len() != len {
            false
        } else if len >= 16 {
            let ([a, b], middle) = (
                [own, key].map(|it| it.as_chunks::<16>().0),
                1..(len - 1) / 16,
            );
            ends_match::<16>(own, key) && (len <= 32 || middle.into_iter().all(|at| a[at] == b[at]))
        } else if len >= 8 {
            ends_match::<8>(own, key)
        } else if len >= 4 {
            ends_match::<4>(own, key)
        } else {
            ends_match::<2>(own, key) && ends_match::<1>(own, key)
        }
    }

    /// Its length in the ring.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes that it takes in the ring and the heap together.
    #[inline]
    pub fn weight(&self) -> usize {
        match self.form {
            Form::Inline => self.len(),
            Form::Large => self.len() + self.payload(),
            Form::Stub => self.len() + self.payload() - STUB_KEY,
        }
    }

    /// The size of the entry that a stub stands for.
    pub fn entry_size(&self) -> usize {
        read_len(self.bytes, 5) - LARGE
    }

    /// The entry's size, as users count it.
    #[inline]
    pub fn payload(&self) -> usize {
        match self.form {
            Form::Stub => STUB_KEY + read_len(self.bytes, 1) - LARGE,
            _ => self.key.len() + self.value.len(),
        }
    }

    #[inline(always)]
    pub fn is_inline(&self) -> bool {
        self.form == Form::Inline
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        self.first >> KIND_SHIFT > 0
    }

    #[inline(always)]
    pub fn refresh(&self) -> Refresh {
        match self.first & CODE_MASK {
            REFRESH => Refresh::at(Time::from_millis(u64::from_ne_bytes(array(
                self.bytes,
                long_key_at(self.first) - TIME,
            )))),
            _ => Refresh::DEFAULT,
        }
    }

    /// Whether it has room for times that are out of a stamp's reach.
    #[inline]
    pub fn takes_far_times(&self) -> bool {
        time_width(self.first & CODE_MASK) == TIME
    }

    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        match self.is_timed() {
            true => read_expiry(self.bytes, self.base),
            false => Expiry::NEVER,
        }
    }

    /// When it expires. This is the one that reads ask, so the usual form comes first.
    #[inline(always)]
    pub fn due(&self) -> Time {
        let stamp = |at| self.base.time(self.base.decode(array(self.bytes, at)));
        match self.first.wrapping_sub(1 << KIND_SHIFT) {
            ..=SHORT_KEY => stamp(SHORT_HEADER),
            MEDIUM => stamp(MEDIUM_HEADER),
            _ => self.expiry().due(),
        }
    }

    #[inline(always)]
    pub fn is_expired(&self, now: Time) -> bool {
        self.is_timed() && self.due() <= now
    }
}

/// When an entry that is being written will expire, and how its record says so.
#[derive(Clone, Copy)]
pub struct Life {
    pub expiry: Expiry,
    /// Whether its times may be out of a stamp's reach, now or once a hit has put one off.
    pub is_far: bool,
    pub refresh: Refresh,
}

impl Life {
    pub const ENDLESS: Self = Self {
        expiry: Expiry::NEVER,
        is_far: false,
        refresh: Refresh::DEFAULT,
    };

    /// The life of an entry that is written at `now`.
    #[inline]
    pub fn new(expiry: Expiry, now: Time) -> Self {
        Self {
            expiry,
            is_far: expiry != Expiry::NEVER && expiry.is_far(now),
            refresh: Refresh::DEFAULT,
        }
    }
}

/// An entry that has yet to be written.
#[derive(Clone, Copy)]
pub struct NewRecord<'a> {
    pub key: &'a [u8],
    /// Empty unless it lies in the record.
    value: &'a [u8],
    payload: usize,
    pub expiry: Expiry,
    refresh: Refresh,
    body: Body<'a>,
    len: usize,
    weight: usize,
    /// The first byte of its header.
    first: u8,
}

#[derive(Clone, Copy)]
enum Body<'a> {
    Inline,
    /// The value lies in the heap already. Writing the record takes this hold on it.
    Large(&'a Cell<Option<Extent>>),
    Stub {
        entry_size: u32,
    },
}

impl<'a> NewRecord<'a> {
    #[inline(always)]
    pub fn new(key: &'a [u8], value: &'a [u8], life: Life) -> Self {
        const SHORT: usize = SHORT_KEY as usize;
        let (code, header) = match (key.len(), value.len(), life.is_far) {
            _ if life.refresh != Refresh::DEFAULT => (REFRESH, LONG_HEADER + TIME),
            (len @ ..=SHORT, ..=0xff, false) => (len as u8, SHORT_HEADER),
            (..=0xff, ..=0xffff, false) => (MEDIUM, MEDIUM_HEADER),
            (..=0xff, ..=0xffff, true) => (FAR, MEDIUM_HEADER),
            _ => (LONG, LONG_HEADER),
        };
        let count = time_count(life.expiry);
        let len = header + time_width(code) * count + key.len() + value.len();
        Self {
            key,
            value,
            payload: key.len() + value.len(),
            expiry: life.expiry,
            refresh: life.refresh,
            body: Body::Inline,
            len,
            weight: len,
            first: (count as u8) << KIND_SHIFT | code,
        }
    }

    /// For a value of `len` bytes, whose `extent` has the [tail](tail_of) of `key`.
    #[inline]
    pub fn large(key: &'a [u8], len: usize, extent: &'a Cell<Option<Extent>>, life: Life) -> Self {
        let (count, payload) = (time_count(life.expiry), key.len() + len);
        let first = (count as u8) << KIND_SHIFT | life.refresh.own().map_or(LONG, |_| REFRESH);
        let len = long_key_at(first) + key.len() - tail_of(key).len() + HANDLE;
        Self {
            key,
            value: &[],
            payload,
            expiry: life.expiry,
            refresh: life.refresh,
            body: Body::Large(extent),
            len,
            weight: len + payload,
            first,
        }
    }

    /// About the length that a small entry of `size` has in a ring, if its key is short.
    pub fn len_for(size: usize, expiry: Expiry) -> usize {
        let header = if size <= 0xff {
            SHORT_HEADER
        } else {
            MEDIUM_HEADER
        };
        header + STAMP * time_count(expiry) + size
    }

    /// A stub whose payload is about `size`. Both numbers are cut down to 31 bits.
    pub fn stub(key: &'a [u8; STUB_KEY], size: usize, entry_size: usize, expiry: Expiry) -> Self {
        let [unheld, entry_size] =
            [size.saturating_sub(STUB_KEY), entry_size].map(|it| it.min(LARGE - 1) as u32);
        let count = time_count(expiry);
        Self {
            key,
            value: &[],
            expiry,
            refresh: Refresh::DEFAULT,
            payload: STUB_KEY + unheld as usize,
            body: Body::Stub { entry_size },
            len: LONG_HEADER + TIME * count + STUB_KEY,
            weight: LONG_HEADER + TIME * count + STUB_KEY + unheld as usize,
            first: (count as u8) << KIND_SHIFT | LONG,
        }
    }

    #[inline]
    pub fn key(&self, hash: Hash) -> Key<'a> {
        let bytes = self.key;
        Key { bytes, hash }
    }

    #[inline]
    pub fn is_large(&self) -> bool {
        matches!(self.body, Body::Large(_))
    }

    #[inline]
    pub fn is_inline(&self) -> bool {
        matches!(self.body, Body::Inline)
    }

    #[inline]
    pub fn is_stub(&self) -> bool {
        matches!(self.body, Body::Stub { .. })
    }

    #[inline]
    pub fn payload(&self) -> usize {
        self.payload
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        self.first >> KIND_SHIFT > 0
    }

    /// The length that it will have in the ring.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// As [`Record::weight`] will give it.
    #[inline]
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Writes the record, once, at the start of `bytes`.
    #[inline(always)]
    pub fn write(&self, bytes: &mut [u8], base: Base) {
        let (key_len, value_len) = (self.key.len(), self.value.len());
        let (first, code) = (self.first, self.first & CODE_MASK);
        let count = usize::from(first >> KIND_SHIFT);
        let mut rest = match code {
            ..=SHORT_KEY => put(bytes, [first, value_len as u8]),
            MEDIUM | FAR => {
                let [low, high] = (value_len as u16).to_le_bytes();
                put(bytes, [first, key_len as u8, low, high])
            }
            _ => {
                bytes[0] = first;
                let (first, second) = match self.body {
                    Body::Inline => (key_len, value_len),
                    Body::Large(_) => (LARGE + key_len, self.payload - key_len),
                    Body::Stub { entry_size } => {
                        (LARGE + self.payload - STUB_KEY, LARGE + entry_size as usize)
                    }
                };
                write_len(bytes, 1, first);
                write_len(bytes, 5, second);
                &mut bytes[LONG_HEADER..]
            }
        };
        if count > 0 {
            let times;
            (times, rest) = rest.split_at_mut(time_width(code) * count);
            write_times(times, code, self.expiry, base);
        }
        if let Some(time) = self.refresh.own() {
            rest = put(rest, time.as_millis().to_ne_bytes());
        }
        if let Body::Large(extent) = self.body {
            let key = &self.key[tail_of(self.key).len()..];
            rest[..key.len()].copy_from_slice(key);
            let handle = rest[key.len()..]
                .first_chunk_mut()
                .expect("room for a record");
            return extent
                .take()
                .expect("a record that is written once")
                .store(handle);
        }
        let (key, rest) = rest.split_at_mut(key_len);
        key.copy_from_slice(self.key);
        rest[..value_len].copy_from_slice(self.value);
    }
}

/// Changes the expiry of the record at the start of `bytes`, unless it has another number of times.
/// They must be within its reach.
#[inline]
pub fn set_expiry(bytes: &mut [u8], expiry: Expiry, base: Base) -> bool {
    let (times, code) = (times_in(bytes[0]), bytes[0] & CODE_MASK);
    let fits = times.len() == time_width(code) * time_count(expiry);
    if fits {
        write_times(&mut bytes[times], code, expiry, base);
    }
    fits
}

/// Changes the idle deadline of the record at the start of `bytes`, which must have one and be able to
/// hold this. Says whether it was any different.
#[inline]
pub fn set_idle(bytes: &mut [u8], idle: Time, base: Base) -> bool {
    fn replace<const N: usize>(bytes: &mut [u8], new: [u8; N]) -> bool {
        std::mem::replace(bytes.last_chunk_mut().expect("an idle deadline"), new) != new
    }
    let end = times_in(bytes[0]).end;
    debug_assert_eq!(bytes[0] >> KIND_SHIFT, 2);
    match time_width(bytes[0] & CODE_MASK) == TIME {
        true => replace(&mut bytes[..end], idle.as_millis().to_ne_bytes()),
        false => replace(&mut bytes[..end], base.encode(base.stamp(idle))),
    }
}

/// Points the large record at the start of `bytes`, which is in a ring, at a `copy` of its block.
pub fn replace_extent(bytes: &mut [u8], copy: Extent) {
    let record = Record::read(bytes);
    // SAFETY: its handle is overwritten at once.
    let (len, _old) = (
        record.len(),
        unsafe { record.into_extent() }.expect("a large record"),
    );
    copy.store(bytes[..len].last_chunk_mut().expect("a handle"));
}

/// Changes what the stub at the start of `bytes` adds to its payload.
pub fn set_unheld(bytes: &mut [u8], unheld: usize) {
    assert!(read_len(bytes, 5) >= LARGE && unheld < LARGE, "a stub");
    write_len(bytes, 1, LARGE + unheld);
}

/// Turns all of `bytes` into one tombstone.
#[inline]
pub fn write_tombstone(bytes: &mut [u8]) {
    let len = bytes.len();
    let code = len.min(LONG.into()) as u8;
    bytes[0] = TOMBSTONE << KIND_SHIFT | code;
    if code == LONG {
        write_len(bytes, 1, len);
    }
}

/// The length of the tombstone at the start of `bytes`, or `None` if a live record is there.
#[inline]
pub fn tombstone_len(bytes: &[u8]) -> Option<usize> {
    (bytes[0] >> KIND_SHIFT == TOMBSTONE).then(|| match bytes[0] & CODE_MASK {
        LONG => read_len(bytes, 1),
        short => short.into(),
    })
}

/// The length of the record, live or dead, at the start of `bytes`.
#[inline]
pub fn span_len(bytes: &[u8]) -> usize {
    tombstone_len(bytes).unwrap_or_else(|| Record::read(bytes).len())
}

#[inline]
fn time_count(expiry: Expiry) -> usize {
    match expiry.idle {
        Time::NEVER => usize::from(expiry.deadline != Time::NEVER),
        _ => 2,
    }
}

#[inline]
fn time_width(code: u8) -> usize {
    match code {
        REFRESH | FAR | LONG => TIME,
        _ => STAMP,
    }
}

/// Where the key lies in a record with a long header, and this `first` byte.
#[inline(always)]
fn long_key_at(first: u8) -> usize {
    LONG_HEADER
        + TIME * (usize::from(first >> KIND_SHIFT) + usize::from(first & CODE_MASK == REFRESH))
}

/// Where the times lie in a record with this `first` byte.
#[inline]
fn times_in(first: u8) -> Range<usize> {
    let start = match first & CODE_MASK {
        ..=SHORT_KEY => SHORT_HEADER,
        MEDIUM | FAR => MEDIUM_HEADER,
        _ => LONG_HEADER,
    };
    start..start + time_width(first & CODE_MASK) * usize::from(first >> KIND_SHIFT)
}

/// It takes no record, which would then have to lie in memory for every caller.
fn read_expiry(bytes: &[u8], base: Base) -> Expiry {
    let times = &bytes[times_in(bytes[0])];
    let [deadline, idle] = match time_width(bytes[0] & CODE_MASK) == TIME {
        false => read_times(times, |stamp| base.time(base.decode(stamp))),
        true => read_times(times, |time| Time::from_millis(u64::from_ne_bytes(time))),
    };
    Expiry { deadline, idle }
}

#[inline]
fn read_times<const N: usize>(times: &[u8], read: impl Fn([u8; N]) -> Time) -> [Time; 2] {
    let (times, _) = times.as_chunks();
    [0, 1].map(|at| times.get(at).map_or(Time::NEVER, |&time| read(time)))
}

#[inline]
fn write_times(bytes: &mut [u8], code: u8, expiry: Expiry, base: Base) {
    let times = [expiry.deadline, expiry.idle];
    if let Ok(only) = <&mut [u8; STAMP]>::try_from(&mut *bytes) {
        *only = base.encode(base.stamp(expiry.deadline));
    } else if time_width(code) == STAMP {
        let stamps = bytes.as_chunks_mut().0.iter_mut().zip(times);
        stamps.for_each(|(bytes, time)| *bytes = base.encode(base.stamp(time)));
    } else {
        let full = bytes.as_chunks_mut().0.iter_mut().zip(times);
        full.for_each(|(bytes, time)| *bytes = time.as_millis().to_ne_bytes());
    }
}

/// Writes `array` at the start of `bytes`, and gives the rest.
#[inline(always)]
fn put<const N: usize>(bytes: &mut [u8], array: [u8; N]) -> &mut [u8] {
    let (first, rest) = bytes.split_first_chunk_mut().expect("room for a record");
    *first = array;
    rest
}

#[inline]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().unwrap_or([0; N])
}

#[inline]
fn read_len(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(array(bytes, at)) as usize
}

/// Lengths fit in 32 bits because segments do.
#[inline]
fn write_len(bytes: &mut [u8], at: usize, len: usize) {
    bytes[at..at + size_of::<u32>()].copy_from_slice(&(len as u32).to_le_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_round_trip_at_the_edges_of_every_header() {
        let [soon, late, never] = [5, 1 << 60, u64::MAX].map(Time::from_millis);
        let times = [
            (never, never),
            (soon, never),
            (late, never),
            (never, soon),
            (late, soon),
        ];
        for key_len in [0, 1, 59, 60, 61, 62, 255, 256, 70_000] {
            for value_len in [0, 255, 256, 65_535, 65_536] {
                let refreshes = [Refresh::DEFAULT, Refresh::at(soon)];
                for ((deadline, idle), refresh) in
                    times.iter().flat_map(|&it| refreshes.map(|at| (it, at)))
                {
                    let (key, value) = (&vec![1; key_len][..], &vec![2; value_len][..]);
                    let expiry = Expiry { deadline, idle };
                    let new = NewRecord::new(
                        key,
                        value,
                        Life {
                            refresh,
                            ..Life::new(expiry, Time::START)
                        },
                    );
                    let mut bytes = vec![0xff; new.len()];
                    new.write(&mut bytes, Base::default());

                    let record = Record::read(&bytes);
                    assert!(
                        record.key == key && record.value == value && record.refresh() == refresh
                    );
                    assert_eq!((record.expiry(), record.len()), (expiry, bytes.len()));
                    assert!(record.len() - record.payload() <= MAX_OVERHEAD);
                }
            }
        }
    }

    #[test]
    fn an_entry_without_a_deadline_pays_for_the_shortest_header_that_holds_its_lengths() {
        let cases = [
            (59, 255, 2),
            (60, 0, 4),
            (0, 256, 4),
            (255, 65_535, 4),
            (256, 0, 9),
        ];
        for (key_len, value_len, header) in cases {
            let (key, value) = (vec![0; key_len], vec![0; value_len]);
            let new = NewRecord::new(&key, &value, Life::ENDLESS);
            assert_eq!(new.len(), new.payload() + header);
        }
    }

    #[test]
    fn a_key_that_differs_in_any_byte_or_in_length_is_another_key() {
        for len in 0..100 {
            let (key, mut bytes) = (&vec![1; len][..], [0; 110]);
            let new = NewRecord::new(key, &[1], Life::ENDLESS);
            new.write(&mut bytes, Base::default());
            let record = Record::read(&bytes);
            assert!(record.has_key(key) && !record.has_key(&vec![1; len + 1]));
            for at in 0..len {
                let mut other = key.to_vec();
                other[at] = 0;
                assert!(!record.has_key(&other));
            }
        }
    }

    #[test]
    fn a_tombstone_covers_any_length() {
        for len in (1..200).chain([70_000]) {
            let mut bytes = vec![0; len];
            write_tombstone(&mut bytes);
            assert_eq!(tombstone_len(&bytes), Some(len));
        }
    }
}
