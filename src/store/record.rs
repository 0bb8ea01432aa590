//! The bytes of one entry in a ring.
//!
//! ```text
//! record:  │ header │ deadline? │ idle deadline? │ key │ value │
//!
//! header:  kind:2 key length:6 │ value length:8                     key ≤ 59, value ≤ 255
//!          kind:2 MEDIUM:6     │ key length:8  │ value length:16
//!          kind:2 FAR:6        │ key length:8  │ value length:16
//!          kind:2 LONG:6       │ key length:32 │ value length:32
//!          kind:2 BRIEF:6      │ key length:32 │ value length:32
//!
//! dead:    kind:2 length:6                                          1 to 62 bytes in all
//!          kind:2 LONG:6       │ length:32
//! ```
//!
//! A deadline is a four-byte [`Stamp`], or after a `FAR`, `LONG` or `BRIEF` header a time in eight
//! bytes.
//!
//! A dead record is overwritten by a tombstone: a header that tells the ring how far to skip.

use super::stamp::{Base, Stamp};
use super::time::{Expiry, Time};

const KIND_SHIFT: u32 = 6;
const CODE_MASK: u8 = (1 << KIND_SHIFT) - 1;

/// The kind of a tombstone. Kinds 0 to 2 are live records with that many deadlines.
const TOMBSTONE: u8 = 3;

/// Codes that stand in the place of a short length, each for a wider header.
const BRIEF: u8 = CODE_MASK - 3;
const FAR: u8 = CODE_MASK - 2;
const MEDIUM: u8 = CODE_MASK - 1;
const LONG: u8 = CODE_MASK;

const SHORT_HEADER: usize = 2;
const MEDIUM_HEADER: usize = 4;
const LONG_HEADER: usize = 9;
const STAMP: usize = size_of::<Stamp>();
const TIME: usize = size_of::<Time>();

/// The most that a record adds to its key and value.
pub const MAX_OVERHEAD: usize = LONG_HEADER + 2 * TIME;

/// A live record, read in place.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    times: &'a [u8],
    base: Base,
    /// All of it, header included.
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// Reads the live record at the start of `bytes`. Its expiry needs its [base](Self::with_base).
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Self {
        debug_assert!(tombstone_len(bytes).is_none());
        let (header, key_len, value_len, width) = match bytes[0] & CODE_MASK {
            short @ ..BRIEF => (SHORT_HEADER, short.into(), bytes[1].into(), STAMP),
            LONG | BRIEF => (LONG_HEADER, read_len(bytes, 1), read_len(bytes, 5), TIME),
            code => {
                let value_len = u16::from_le_bytes(array(bytes, 2)).into();
                (MEDIUM_HEADER, bytes[1].into(), value_len, time_width(code))
            }
        };
        let key_at = header + width * usize::from(bytes[0] >> KIND_SHIFT);
        let value_at = key_at + key_len;
        let bytes = &bytes[..value_at + value_len];
        Self {
            key: &bytes[key_at..value_at],
            value: &bytes[value_at..],
            times: &bytes[header..key_at],
            base: Base::default(),
            bytes,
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

    /// Compares keys of the usual lengths by their two ends, which is quicker than a call.
    #[inline(always)]
    pub fn has_key(&self, key: &[u8]) -> bool {
        #[inline(always)]
        fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
            (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
        }
        self.key.len() == key.len()
            && match key.len() {
                16..=32 => ends_match::<16>(self.key, key),
                8..16 => ends_match::<8>(self.key, key),
                _ => self.key == key,
            }
    }

    /// Its length in the ring.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The entry's size, as users count it.
    #[inline]
    pub fn payload(&self) -> usize {
        self.key.len() + self.value.len()
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        !self.times.is_empty()
    }

    /// See [`NewRecord::is_brief`].
    #[inline]
    pub fn is_brief(&self) -> bool {
        self.bytes[0] & CODE_MASK == BRIEF
    }

    /// Whether it has room for times that are out of a stamp's reach.
    #[inline]
    pub fn takes_far_times(&self) -> bool {
        time_width(self.bytes[0] & CODE_MASK) == TIME
    }

    #[inline]
    pub fn expiry(&self) -> Expiry {
        let [deadline, idle] = match self.takes_far_times() {
            false => read_times(self.times, |stamp| self.base.time(Stamp::from_bytes(stamp))),
            true => read_times(self.times, |time| {
                Time::from_millis(u64::from_ne_bytes(time))
            }),
        };
        Expiry { deadline, idle }
    }

    /// When it expires. This is the one that reads ask, so the usual form comes first.
    #[inline(always)]
    pub fn due(&self) -> Time {
        match <[u8; STAMP]>::try_from(self.times) {
            Ok(stamp) => self.base.time(Stamp::from_bytes(stamp)),
            Err(_) => self.expiry().due(),
        }
    }

    #[inline]
    pub fn is_expired(&self, now: Time) -> bool {
        self.is_timed() && self.due() <= now
    }
}

/// An entry that has yet to be written.
#[derive(Clone, Copy)]
pub struct NewRecord<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Expiry,
    /// Whether its times may be out of a stamp's reach, now or once a hit has put one off.
    pub is_far: bool,
    /// Whether its whole life is too short for it to be refreshed ahead. A record does not say when
    /// it was written, so this is how a hit knows.
    pub is_brief: bool,
}

impl<'a> NewRecord<'a> {
    /// An entry to be written at `now`.
    #[inline]
    pub fn new(key: &'a [u8], value: &'a [u8], expiry: Expiry, now: Time) -> Self {
        let is_far = expiry != Expiry::NEVER && expiry.is_far(now);
        Self {
            key,
            value,
            expiry,
            is_far,
            is_brief: false,
        }
    }

    /// `record` again, with another deadline.
    pub fn again(record: Record<'a>, deadline: Time, now: Time) -> Self {
        let expiry = Expiry {
            deadline,
            ..record.expiry()
        };
        let new = Self::new(record.key, record.value, expiry, now);
        let is_far = new.is_far || (expiry.idle != Time::NEVER && record.takes_far_times());
        let is_brief = record.is_brief() && deadline == record.expiry().deadline;
        Self {
            is_far,
            is_brief,
            ..new
        }
    }

    #[inline]
    pub fn payload(&self) -> usize {
        self.key.len() + self.value.len()
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        self.expiry != Expiry::NEVER
    }

    /// The length that it will have in the ring.
    #[inline]
    pub fn len(&self) -> usize {
        let (code, header) = self.header();
        header + time_width(code) * time_count(self.expiry) + self.payload()
    }

    /// The code of its header, and the header's length.
    #[inline]
    fn header(&self) -> (u8, usize) {
        const SHORT_KEY: usize = BRIEF as usize - 1;
        match (self.key.len(), self.value.len(), self.is_far) {
            _ if self.is_brief => (BRIEF, LONG_HEADER),
            (len @ ..=SHORT_KEY, ..=0xff, false) => (len as u8, SHORT_HEADER),
            (..=0xff, ..=0xffff, false) => (MEDIUM, MEDIUM_HEADER),
            (..=0xff, ..=0xffff, true) => (FAR, MEDIUM_HEADER),
            _ => (LONG, LONG_HEADER),
        }
    }

    /// Whether it can be written over `record` with no change to any count.
    #[inline]
    pub fn is_shaped_like(&self, record: &Record) -> bool {
        (self.payload(), self.len(), self.is_timed())
            == (record.payload(), record.len(), record.is_timed())
    }

    /// Writes the record at the start of `bytes`.
    #[inline(always)]
    pub fn write(&self, bytes: &mut [u8], base: Base) {
        let (key_len, value_len) = (self.key.len(), self.value.len());
        let ((code, header), count) = (self.header(), time_count(self.expiry));
        let first = (count as u8) << KIND_SHIFT | code;
        let (header, mut rest) = bytes.split_at_mut(header);
        match header.len() {
            SHORT_HEADER => header.copy_from_slice(&[first, value_len as u8]),
            MEDIUM_HEADER => {
                let [low, high] = (value_len as u16).to_le_bytes();
                header.copy_from_slice(&[first, key_len as u8, low, high]);
            }
            _ => {
                header[0] = first;
                write_len(header, 1, key_len);
                write_len(header, 5, value_len);
            }
        }
        if count > 0 {
            let times;
            (times, rest) = rest.split_at_mut(time_width(code) * count);
            write_times(times, code, self.expiry, base);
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
    let (record, code) = (Record::read(bytes), bytes[0] & CODE_MASK);
    let (len, end) = (record.times.len(), record.len() - record.payload());
    let fits = len == time_width(code) * time_count(expiry);
    if fits {
        write_times(&mut bytes[end - len..end], code, expiry, base);
    }
    fits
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
    if matches!(code, BRIEF | FAR | LONG) {
        TIME
    } else {
        STAMP
    }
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
        *only = base.stamp(expiry.deadline).to_bytes();
    } else if time_width(code) == STAMP {
        let stamps = bytes.as_chunks_mut().0.iter_mut().zip(times);
        stamps.for_each(|(bytes, time)| *bytes = base.stamp(time).to_bytes());
    } else {
        let full = bytes.as_chunks_mut().0.iter_mut().zip(times);
        full.for_each(|(bytes, time)| *bytes = time.as_millis().to_ne_bytes());
    }
}

#[inline]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("a whole header")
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
        let (soon, late, never) = (
            Time::from_millis(5),
            Time::from_millis(1 << 60),
            Time::NEVER,
        );
        let times = [
            (never, never),
            (soon, never),
            (late, never),
            (never, soon),
            (late, soon),
        ];
        for key_len in [0, 1, 59, 60, 61, 62, 255, 256, 70_000] {
            for value_len in [0, 255, 256, 65_535, 65_536] {
                for (deadline, idle) in times {
                    let (key, value) = (&vec![1; key_len][..], &vec![2; value_len][..]);
                    let expiry = Expiry { deadline, idle };
                    let new = NewRecord::new(key, value, expiry, Time::START);
                    let mut bytes = vec![0xff; new.len()];
                    new.write(&mut bytes, Base::default());

                    let record = Record::read(&bytes);
                    assert!(record.key == key && record.value == value);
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
            let new = NewRecord {
                key: &vec![0; key_len],
                value: &vec![0; value_len],
                expiry: Expiry::NEVER,
                is_far: false,
                is_brief: false,
            };
            assert_eq!(new.len(), new.payload() + header);
        }
    }

    #[test]
    fn a_key_that_differs_in_any_byte_or_in_length_is_another_key() {
        for len in 0..40 {
            let (key, value, expiry) = (&vec![1; len][..], &[1][..], Expiry::NEVER);
            let mut bytes = [0; 50];
            NewRecord::new(key, value, expiry, Time::START).write(&mut bytes, Base::default());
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
