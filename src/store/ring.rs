//! A queue of records in a range of bytes.
//!
//! A record is never split. When the next one does not fit before the end, the head goes back
//! to the start, and the bytes left over go unused until the tail follows it.
//!
//! ```text
//! straight:  │ free │ tail→ older run ←head │ free              │
//! wrapped:   │ newer run ←head │ free │ tail→ older run ←wrap │ │
//! ```
//!
//! A `Ring` is only the bookkeeping. The bytes are lent to it, since two rings share one buffer.

use std::ops::Range;

use super::record::{self, Record};

/// Where a record starts in its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offset(pub u32);

impl Offset {
    /// No record starts here, since the index comes after the rings.
    pub const NOWHERE: Self = Self(u32::MAX);

    #[inline]
    fn new(at: usize) -> Self {
        debug_assert!(u32::try_from(at).is_ok());
        Self(at as u32)
    }

    #[inline]
    pub fn get(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug)]
pub struct Ring {
    start: usize,
    end: usize,
    tail: usize,
    head: usize,
    /// The end of the older run while the ring is wrapped, and otherwise [`STRAIGHT`].
    wrap: usize,
    /// The start of the newer run while the ring is wrapped: its own, unless that has moved since.
    first: usize,
    /// Bytes in live records.
    live: usize,
    /// Bytes in tombstones.
    dead: usize,
    /// The latest tombstone, for as long as it stands.
    last_dead: Option<Offset>,
}

/// No run ends at zero, because no run is empty.
const STRAIGHT: usize = 0;

impl Ring {
    pub fn new(span: Range<usize>) -> Self {
        Self {
            start: span.start,
            end: span.end,
            tail: span.start,
            head: span.start,
            wrap: STRAIGHT,
            first: span.start,
            live: 0,
            dead: 0,
            last_dead: None,
        }
    }

    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.start..self.end
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.end - self.start
    }

    #[inline]
    pub fn live(&self) -> usize {
        self.live
    }

    #[inline]
    pub fn dead(&self) -> usize {
        self.dead
    }

    #[inline]
    fn is_wrapped(&self) -> bool {
        self.wrap != STRAIGHT
    }

    /// The bytes that the head can use without the tail moving.
    #[inline]
    pub fn gap(&self) -> usize {
        if self.is_wrapped() {
            self.tail - self.head
        } else {
            self.capacity() - (self.head - self.tail)
        }
    }

    /// How far from its start its records lie.
    #[inline]
    pub fn reach(&self) -> usize {
        self.head.max(self.wrap) - self.start
    }

    /// The bytes pushed since the record at `at`, its own included.
    #[inline]
    pub fn bytes_since(&self, at: Offset) -> usize {
        if at.get() < self.head {
            self.head - at.get()
        } else {
            (self.wrap - at.get()) + (self.head - self.first)
        }
    }

    /// Whether a record of `len` bytes can be pushed now.
    #[inline]
    pub fn fits(&self, len: usize) -> bool {
        if self.is_wrapped() {
            len <= self.tail - self.head
        } else {
            len <= self.end - self.head || len <= self.tail - self.start
        }
    }

    #[inline]
    pub fn head(&self) -> Offset {
        Offset::new(self.head)
    }

    /// The oldest record, live or dead.
    #[inline]
    pub fn tail(&self) -> Option<Offset> {
        (self.live > 0).then(|| Offset::new(self.tail))
    }

    /// Claims the next `len` bytes, which must [fit](Self::fits).
    #[inline]
    pub fn push(&mut self, len: usize) -> Offset {
        debug_assert!(self.fits(len));
        if len > self.end - self.head {
            self.wrap = self.head;
            (self.first, self.head) = (self.start, self.start);
        }
        let at = Offset::new(self.head);
        self.head += len;
        self.live += len;
        at
    }

    /// Claims the place of the latest record to die, if it is exactly `len` bytes.
    ///
    /// Where entries are all one size, each takes its victim's place and nothing is ever copied.
    #[inline]
    pub fn refill(&mut self, bytes: &[u8], len: usize) -> Option<Offset> {
        let exact =
            |last_dead: &mut Offset| record::tombstone_len(&bytes[last_dead.get()..]) == Some(len);
        let last_dead = self.last_dead.take_if(exact)?;
        self.dead -= len;
        self.live += len;
        Some(last_dead)
    }

    /// The bytes from the latest record to die to the end of its run.
    pub fn last_dead(&self) -> Option<Range<usize>> {
        let at = self.last_dead?.get();
        let run = self.runs().into_iter().find(|run| run.contains(&at))?;
        Some(at..run.end)
    }

    /// Claims the first `len` bytes of `dead`, which is whole dead records.
    pub fn reuse(&mut self, bytes: &mut [u8], dead: Range<usize>, len: usize) -> Offset {
        let rest = dead.start + len..dead.end;
        self.last_dead = (!rest.is_empty()).then(|| Offset::new(rest.start));
        if !rest.is_empty() {
            record::write_tombstone(&mut bytes[rest]);
        }
        self.dead -= len;
        self.live += len;
        Offset::new(dead.start)
    }

    /// Where the live record of `old` bytes at `at` ends, together with enough of the dead ones after it to
    /// make `len` bytes, if there are enough.
    #[inline]
    pub fn room_at(&self, bytes: &[u8], at: Offset, old: usize, len: usize) -> Option<usize> {
        let run_end = if at.get() < self.head {
            self.head
        } else {
            self.wrap
        };
        let mut end = at.get() + old;
        while end < at.get() + len {
            end += record::tombstone_len(&bytes[(end < run_end).then_some(end)?..])?;
        }
        Some(end)
    }

    /// Claims the first `len` bytes of [`room`](Self::room_at), in the place of its record of `old` bytes.
    #[inline]
    pub fn refit(&mut self, bytes: &mut [u8], room: Range<usize>, old: usize, len: usize) {
        self.last_dead.take_if(|dead| room.contains(&dead.get()));
        if len < room.len() {
            record::write_tombstone(&mut bytes[room.start + len..room.end]);
        }
        (self.live, self.dead) = (self.live + len - old, self.dead + old - len);
    }

    /// Kills the record of `len` bytes at `at`.
    #[inline]
    pub fn release(&mut self, bytes: &mut [u8], at: Offset, len: usize) {
        self.live -= len;
        if self.live == 0 {
            *self = Self::new(self.span());
        } else if at.get() == self.tail {
            self.advance(len);
        } else {
            record::write_tombstone(&mut bytes[at.get()..][..len]);
            self.dead += len;
            self.last_dead = Some(at);
        }
    }

    /// Frees the oldest record if it is dead, and gives its length.
    #[inline]
    pub fn skip_dead(&mut self, bytes: &[u8]) -> Option<usize> {
        if self.dead == 0 {
            return None;
        }
        let len = record::tombstone_len(&bytes[self.tail..])?;
        self.last_dead
            .take_if(|last_dead| last_dead.get() == self.tail);
        self.dead -= len;
        self.advance(len);
        Some(len)
    }

    /// Makes the oldest record, of `len` live bytes, the newest. It fits in the space it leaves.
    #[inline]
    pub fn rotate(&mut self, bytes: &mut [u8], len: usize) -> Offset {
        let from = self.tail;
        self.release(bytes, Offset::new(from), len);
        let to = self.push(len);
        if to.get() != from {
            bytes.copy_within(from..from + len, to.get());
        }
        to
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        self.tail += len;
        if self.tail == self.wrap {
            self.tail = self.first;
            self.wrap = STRAIGHT;
        }
    }

    /// The older run, then the newer.
    fn runs(&self) -> [Range<usize>; 2] {
        if self.is_wrapped() {
            [self.tail..self.wrap, self.first..self.head]
        } else {
            [self.tail..self.head, self.start..self.start]
        }
    }

    pub fn walk(&self) -> Walk {
        Walk { runs: self.runs() }
    }

    /// Closes up the tombstones, keeping the order. `moved` hears of each record that moves, once
    /// it is in its new place, and before any other takes its old one.
    pub fn compact(&mut self, bytes: &mut [u8], mut moved: impl FnMut(Record, Offset, Offset)) {
        if self.dead == 0 {
            return;
        }
        let [older, newer] = self.runs().map(|run| {
            let mut end = run.start;
            let mut walk = Walk { runs: [run, 0..0] };
            while let Some((from, len)) = walk.next(bytes).map(|(at, record)| (at, record.len())) {
                if from.get() != end {
                    bytes.copy_within(from.get()..from.get() + len, end);
                    moved(Record::read(&bytes[end..]), from, Offset::new(end));
                }
                end += len;
            }
            end
        });
        if self.is_wrapped() {
            (self.wrap, self.head) = (older, newer);
            // The older run may have been all tombstones.
            self.advance(0);
        } else {
            self.head = older;
        }
        self.dead = 0;
        self.last_dead = None;
    }

    /// Moves the ring to `span`, which must hold its runs, and keeps their order. The caller moves
    /// the bytes to match, as it does for [`move_start`](Self::move_start).
    pub fn relocate(&mut self, span: Range<usize>) -> [Shift; 2] {
        let [older, newer] = self.runs();
        assert!(older.len() + newer.len() <= span.len());
        let (live, dead) = (self.live, self.dead);
        *self = Self {
            live,
            dead,
            ..Self::new(span.clone())
        };
        if !newer.is_empty() {
            (self.tail, self.wrap) = (span.end - older.len(), span.end);
            self.head += newer.len();
        } else if live > 0 {
            if span.start <= older.start && older.end <= span.end {
                self.tail = older.start;
            }
            self.head = self.tail + older.len();
        }
        [(newer, span.start), (older, self.tail)].map(|(from, to)| Shift { from, to })
    }

    /// Moves the start by moving about as many bytes of records, unless they have nowhere to go.
    ///
    /// Those records lose their place in the order. When the ring grows they are the oldest, which
    /// wait for the rest of their run. When it shrinks they are those in the way, which become the
    /// newest.
    pub fn move_start(&mut self, bytes: &[u8], start: usize) -> Option<Shift> {
        let ([older, newer], is_wrapped) = (self.runs(), self.is_wrapped());
        let lowest = if is_wrapped { newer } else { older.clone() };
        let (from, to) = if self.live == 0 {
            return None;
        } else if start > lowest.start {
            let rest = boundaries(bytes, &lowest).find(|&at| at >= start);
            let (from, to) = (
                lowest.start..rest.unwrap_or(lowest.end),
                self.head.max(start),
            );
            let limit = if is_wrapped { self.tail } else { self.end };
            self.head = Some(to + from.len()).filter(|&head| head <= limit)?;
            match is_wrapped {
                true => self.first = rest.unwrap_or(to),
                false => self.tail = rest.unwrap_or(to),
            }
            (from, to)
        } else if is_wrapped {
            let fitting =
                boundaries(bytes, &older).take_while(|at| at - older.start <= self.first - start);
            let from = older.start..fitting.last()?;
            self.first -= from.len();
            self.advance(from.len());
            (from, self.first)
        } else {
            (0..0, 0)
        };
        (self.start, self.last_dead) = (start, None);
        Some(Shift { from, to })
    }

    /// Like [`move_start`](Self::move_start), for the end. To shrink, it reads the older run, from
    /// `landmark` on if that is the start of one of its records.
    pub fn move_end(&mut self, bytes: &[u8], end: usize, landmark: usize) -> Option<Shift> {
        let ([older, _], is_wrapped) = (self.runs(), self.is_wrapped());
        let (from, to) = if self.live == 0 {
            return None;
        } else if end < older.end {
            let known = landmark.max(older.start)..older.end;
            let kept = boundaries(bytes, &known).take_while(|&at| at <= end).last();
            let from = kept.unwrap_or(older.start)..older.end;
            let free = if is_wrapped { self.head } else { self.start };
            if from == older {
                // The whole run moves down, and so keeps its place in the order.
                let to = end.min(older.start).checked_sub(from.len());
                self.tail = to.filter(|&to| to >= free)?;
                *(if is_wrapped {
                    &mut self.wrap
                } else {
                    &mut self.head
                }) = self.tail + from.len();
                (from, self.tail)
            } else {
                self.head = Some(free + from.len()).filter(|&head| head <= self.tail)?;
                (self.first, self.wrap) = (if is_wrapped { self.first } else { free }, from.start);
                (from, free)
            }
        } else if is_wrapped {
            let fitting =
                boundaries(bytes, &older).take_while(|at| at - older.start <= end - older.end);
            let from = older.start..fitting.last()?;
            (self.tail, self.wrap) = (from.end, older.end + from.len());
            (from, older.end)
        } else {
            (0..0, 0)
        };
        (self.end, self.last_dead) = (end, None);
        Some(Shift { from, to })
    }

    /// Panics unless the counts agree with the bytes.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, bytes: &[u8]) {
        let [older, newer] = self.runs();
        assert!(self.start <= older.start && older.end <= self.end && newer.end <= older.start);
        assert_eq!(older.is_empty(), self.live == 0);
        assert_eq!(older.len() + newer.len(), self.live + self.dead);

        let (mut live, mut last_dead) = (0, None);
        for mut run in [older, newer] {
            while !run.is_empty() {
                let rest = &bytes[run.clone()];
                if let Some(len) = record::tombstone_len(rest) {
                    last_dead = last_dead.or(self
                        .last_dead
                        .filter(|last_dead| last_dead.get() == run.start));
                    run.start += len;
                } else {
                    live += Record::read(rest).len();
                    run.start += Record::read(rest).len();
                }
            }
            assert_eq!(run.start, run.end);
        }
        assert_eq!((live, last_dead), (self.live, self.last_dead));
    }
}

/// Where each record of `run` starts, live or dead, and then where the last ends.
fn boundaries(bytes: &[u8], run: &Range<usize>) -> impl Iterator<Item = usize> {
    let next = |&at: &usize| (at < run.end).then(|| at + record::span_len(&bytes[at..]));
    std::iter::successors(Some(run.start), next)
}

/// A run of records that must move as a whole.
#[derive(Clone, Default)]
pub struct Shift {
    pub from: Range<usize>,
    pub to: usize,
}

impl Shift {
    /// Where the record at `at` will be, if it is in this run.
    pub fn apply(&self, at: Offset) -> Option<Offset> {
        let inside = self.from.contains(&at.get());
        inside.then(|| Offset::new(at.get() - self.from.start + self.to))
    }
}

/// A cursor over live records, oldest first. It borrows nothing, so a record that it has given
/// may be released before the next is asked for.
#[derive(Clone)]
pub struct Walk {
    runs: [Range<usize>; 2],
}

impl Walk {
    #[inline]
    pub fn next<'a>(&mut self, bytes: &'a [u8]) -> Option<(Offset, Record<'a>)> {
        loop {
            let run = self.runs.iter_mut().find(|run| run.start < run.end)?;
            let (at, rest) = (Offset::new(run.start), &bytes[run.start..]);
            if let Some(len) = record::tombstone_len(rest) {
                run.start += len;
            } else {
                let record = Record::read(rest);
                run.start += record.len();
                return Some((at, record));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_records_age_in_bytes_counts_both_runs_and_not_the_unused_end() {
        let (mut ring, mut bytes) = (Ring::new(10..110), [0; 110]);
        let [first, second, third] = [30, 25, 35].map(|len| ring.push(len));
        assert_eq!(ring.bytes_since(first), 90);
        ring.release(&mut bytes, first, 30);
        let wrapped = ring.push(20);
        let ages = [second, third, wrapped].map(|at| ring.bytes_since(at));
        assert_eq!(ages, [80, 55, 20]);
    }
}
