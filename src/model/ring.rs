//! A ring alone, against a queue of its records.

use std::collections::VecDeque;
use std::ops::Range;

use super::choices::Choices;
use crate::store::{Base, Life, NewRecord, Offset, Ring};

/// The lengths that a record with a two-byte header can have.
const SHORTEST: usize = 2;
const LONGEST: usize = SHORTEST + 59 + 255;

/// What the bytes around the ring hold, and must go on holding.
const FENCE: u8 = 0xa5;
const MARGIN: usize = 8;

struct Queued {
    at: usize,
    bytes: Vec<u8>,
    live: bool,
}

impl Queued {
    fn span(&self) -> Range<usize> {
        self.at..self.at + self.bytes.len()
    }
}

struct Trial {
    ring: Ring,
    bytes: Vec<u8>,
    queue: VecDeque<Queued>,
    /// Where the head is, if it is back at the start with no record behind it, as compacting may
    /// leave it.
    turned: Option<usize>,
    /// Where the latest record to die lies, until it is reused or passed.
    last_dead: Option<usize>,
    serial: u8,
}

pub fn run(choices: &mut Choices) {
    let span = choose_span(choices, SHORTEST);
    let mut trial = Trial {
        bytes: vec![FENCE; span.end + MARGIN],
        ring: Ring::new(span),
        queue: VecDeque::new(),
        turned: None,
        last_dead: None,
        serial: 0,
    };
    let usual = choices.pick(&[3, 12, 70, LONGEST]);
    while choices.remain() {
        match choices.within(0..=31) {
            0..10 => trial.push(choices.within(SHORTEST..=usual)),
            // An exact fit, a near miss, or one byte to spare.
            10..13 => {
                let room = choices.pick(&trial.rooms()) + choices.within(0..=2);
                trial.push(room.saturating_sub(1).clamp(SHORTEST, LONGEST));
            }
            13..19 => trial.release(choices.within(0..=255)),
            19..22 => trial.refill(choices.pick(&[0, 0, 1])),
            22..28 => trial.turn(),
            28..30 => trial.move_an_end(choices),
            30 => trial.compact(),
            _ => trial.relocate(choices),
        }
        trial.check();
    }
}

fn choose_span(choices: &mut Choices, least: usize) -> Range<usize> {
    let (start, most_extra) = (choices.within(0..=100), choices.pick(&[0, 40, 255, 700]));
    start..start + least + choices.within(0..=most_extra)
}

impl Trial {
    /// The free bytes at the head, and those at the start if the head may go back there.
    fn rooms(&self) -> [usize; 2] {
        let Range { start, end } = self.ring.span();
        match self.queue.front().zip(self.queue.back()) {
            None => [end - start, 0],
            Some((oldest, _)) if self.turned.is_some() => [oldest.at - self.turned.unwrap_or(0), 0],
            Some((oldest, newest)) if newest.at < oldest.at => [oldest.at - newest.span().end, 0],
            Some((oldest, newest)) => [end - newest.span().end, oldest.at - start],
        }
    }

    /// Where the next record goes, if it fits.
    fn place_for(&self, len: usize) -> Option<usize> {
        let start = self.ring.span().start;
        let head = self.queue.back().map_or(start, |newest| newest.span().end);
        let head = self.turned.unwrap_or(head);
        let mut places = [head, start].into_iter().zip(self.rooms());
        places.find_map(|(at, room)| (len <= room).then_some(at))
    }

    fn write(&mut self, at: usize, len: usize) -> Queued {
        self.serial = self.serial.wrapping_add(1);
        let payload = vec![self.serial; len - SHORTEST];
        let (key, value) = payload.split_at(payload.len().saturating_sub(255));
        let (new, live) = (NewRecord::new(key, value, Life::ENDLESS), true);
        new.write(&mut self.bytes[at..], Base::default());
        let bytes = self.bytes[at..at + len].to_vec();
        Queued { at, bytes, live }
    }

    fn enqueue(&mut self, record: Queued) {
        self.queue.push_back(record);
        self.turned = None;
    }

    fn push(&mut self, len: usize) {
        let place = self.place_for(len);
        assert_eq!(self.ring.fits(len), place.is_some());
        if let Some(at) = place {
            assert_eq!(self.ring.push(len).get(), at);
            let record = self.write(at, len);
            self.enqueue(record);
        }
    }

    fn release(&mut self, choice: usize) {
        let position = choice % self.queue.len().max(1);
        if let Some(record) = self.queue.get(position).filter(|record| record.live) {
            let (at, len) = (Offset(record.at as u32), record.bytes.len());
            self.ring.release(&mut self.bytes, at, len);
            self.kill(position);
        }
    }

    fn kill(&mut self, position: usize) {
        self.queue[position].live = false;
        if self.queue.iter().all(|record| !record.live) {
            self.queue.clear();
            (self.last_dead, self.turned) = (None, None);
        } else if position == 0 {
            self.queue.pop_front();
        } else {
            self.last_dead = Some(self.queue[position].at);
        }
    }

    fn refill(&mut self, excess: usize) {
        let last_dead = (self.queue.iter()).position(|record| Some(record.at) == self.last_dead);
        let len =
            last_dead.map_or(SHORTEST, |last_dead| self.queue[last_dead].bytes.len()) + excess;
        let at = self.ring.refill(&self.bytes, len).map(Offset::get);
        assert_eq!(at, self.last_dead.take_if(|_| excess == 0));
        if let Some((at, last_dead)) = at.zip(last_dead) {
            self.queue[last_dead] = self.write(at, len);
        }
    }

    /// Skips the oldest record if it is dead, and otherwise makes it the newest.
    fn turn(&mut self) {
        let skipped = self.ring.skip_dead(&self.bytes);
        let Some(Queued { at, bytes, live }) = self.queue.front() else {
            return assert_eq!(skipped, None);
        };
        assert_eq!(skipped, (!live).then_some(bytes.len()));
        if *live {
            let (bytes, live) = (bytes.clone(), true);
            self.kill(0);
            let at = self.ring.rotate(&mut self.bytes, bytes.len()).get();
            assert_eq!(Some(at), self.place_for(bytes.len()));
            self.enqueue(Queued { at, bytes, live });
        } else {
            self.last_dead.take_if(|last_dead| last_dead == at);
            self.queue.pop_front();
        }
    }

    fn compact(&mut self) {
        let tail = self.queue.front().map_or(0, |oldest| oldest.at);
        let newer = self
            .queue
            .iter()
            .map(|record| record.at)
            .find(|&at| at < tail);
        self.queue.retain(|record| record.live);
        if self.queue.iter().all(|record| record.at >= tail) {
            self.turned = self.turned.or(newer);
        }
        self.last_dead = None;
        self.ring.compact(&mut self.bytes, |moved, from, to| {
            let mut there = self.queue.iter_mut().filter(|old| old.at == from.get());
            let record = there.next().expect("a record where it came from");
            assert!(there.next().is_none() && moved.bytes == record.bytes);
            record.at = to.get();
        });
    }

    fn relocate(&mut self, choices: &mut Choices) {
        let used: usize = self.queue.iter().map(|record| record.bytes.len()).sum();
        let span = choose_span(choices, used.max(SHORTEST));
        let mut bytes = vec![FENCE; span.end + MARGIN];
        let shifts = self.ring.relocate(span);
        for shift in &shifts {
            bytes[shift.to..][..shift.from.len()].copy_from_slice(&self.bytes[shift.from.clone()]);
        }
        for record in &mut self.queue {
            let at = Offset(record.at as u32);
            let to = shifts.iter().find_map(|shift| shift.apply(at));
            record.at = to.expect("a run for every record").get();
        }
        (self.bytes, self.last_dead, self.turned) = (bytes, None, None);
        assert_eq!(
            self.rooms().iter().sum::<usize>(),
            self.ring.capacity() - used
        );
    }

    /// The records that move go to the back, or behind the rest of the older run.
    fn move_an_end(&mut self, choices: &mut Choices) {
        let (span, is_start) = (self.ring.span(), choices.one_in(2));
        let Range { start, end } = match is_start {
            true => {
                choices.within(span.start.saturating_sub(80)..=span.end.min(span.start + 80))
                    ..span.end
            }
            false => {
                span.start
                    ..choices.within(span.end.saturating_sub(80).max(span.start)..=span.end + 80)
            }
        };
        self.bytes.resize(self.bytes.len().max(end + MARGIN), FENCE);
        let tail = self.queue.front().map_or(0, |oldest| oldest.at);
        let older = self.queue.iter().take_while(|it| it.at >= tail).count();
        let starts = self.queue.iter().map(|it| it.at).filter(|&at| at <= end);
        let landmark = starts.take(choices.within(0..=5)).max().unwrap_or(0);
        let shift = match is_start {
            true => self.ring.move_start(&self.bytes, start),
            false => self.ring.move_end(&self.bytes, end, landmark),
        };
        let Some(shift) = shift else {
            return assert!(end - start < span.len() || self.queue.is_empty());
        };
        self.bytes.copy_within(shift.from.clone(), shift.to);
        self.bytes[..start].fill(FENCE);
        self.bytes[end..].fill(FENCE);

        let is_moved = |it: &Queued| shift.from.contains(&it.at);
        let (mut moved, kept): (Vec<_>, Vec<_>) = self.queue.drain(..).partition(is_moved);
        for record in &mut moved {
            record.at = shift.apply(Offset(record.at as u32)).expect("a move").get();
        }
        let is_deferred = shift.from.start == tail && (shift.to < tail || !is_start);
        let at = if is_deferred {
            older - moved.len()
        } else {
            kept.len()
        };
        self.turned
            .take_if(|_| !moved.is_empty() && (is_start || !is_deferred));
        self.queue.extend(kept);
        for (at, record) in (at..).zip(moved) {
            self.queue.insert(at, record);
        }
        self.last_dead = None;
    }

    fn check(&self) {
        self.ring.check(&self.bytes);
        let (mut walk, mut live, mut dead) = (self.ring.walk(), 0, 0);
        for queued in &self.queue {
            if queued.live {
                let (at, record) = walk.next(&self.bytes).expect("every live record");
                assert_eq!((at.get(), record.bytes), (queued.at, &queued.bytes[..]));
                live += queued.bytes.len();
            } else {
                dead += queued.bytes.len();
            }
        }
        assert!(walk.next(&self.bytes).is_none());
        assert_eq!((self.ring.live(), self.ring.dead()), (live, dead));
        assert_eq!(self.ring.gap(), self.rooms().iter().sum());
        let tail = self.queue.front().map(|oldest| oldest.at);
        assert_eq!(self.ring.tail().map(Offset::get), tail);

        let Range { start, end } = self.ring.span();
        let mut outside = self.bytes[..start].iter().chain(&self.bytes[end..]);
        assert!(outside.all(|&byte| byte == FENCE));
    }
}
