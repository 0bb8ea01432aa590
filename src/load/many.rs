//! Loading many keys with one request to the source.
//!
//! A batch waits for others only while it leads nothing, so batches that cross cannot deadlock.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;

use bytes::Bytes;

use super::leader::{Answer, Leader, Purpose};
use super::loader::Loaded;
use super::roles::{after_ageing_hit, after_miss};
use super::waiter::{Turn, Waiter};
use crate::flight::{Mode, Outcome};
use crate::shard::BATCH;
use crate::store::Key;
use crate::time::Time;
use crate::write::Writer;

/// The keys of one call, and where each stands.
pub struct Batch<'a> {
    writer: Writer<'a>,
    values: Vec<Option<Bytes>>,
    wanted: Vec<Wanted<'a>>,
    leaders: Vec<Leader<'a>>,
    /// The key of each leader.
    led: Vec<Wanted<'a>>,
    waiters: VecDeque<(Wanted<'a>, Waiter<'a>)>,
}

/// A key that is missing, or due for a refresh.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    /// Its position in the call.
    at: usize,
    key: Key<'a>,
    ageing: Option<Time>,
}

impl<'a> Batch<'a> {
    /// Reads `keys`, and counts each as a hit or a miss.
    pub fn read(writer: Writer<'a>, keys: &'a [impl AsRef<[u8]>]) -> Self {
        let shards = writer.shards();
        shards.id().enter();
        let (mut values, mut wanted) = (Vec::with_capacity(keys.len()), Vec::new());
        let mut hashed = [Key::default(); BATCH];
        for keys in keys.chunks(BATCH) {
            let (hashed, first) = (shards.keys(keys, &mut hashed), values.len());
            let mut times = [Time::NEVER; BATCH];
            shards.read_batch(hashed, |at, record| {
                times[at] = record.map_or(Time::NEVER, |it| shards.refresh_time(it));
                values.push(record.map(|record| record.to_bytes()));
            });
            for ((at, &key), time) in (first..).zip(hashed).zip(times) {
                let ageing = shards.clock().if_past(time);
                if values[at].is_none() || ageing.is_some() {
                    wanted.push(Wanted { at, key, ageing });
                }
            }
        }
        Self::new(writer, values, wanted)
    }

    fn new(writer: Writer<'a>, values: Vec<Option<Bytes>>, wanted: Vec<Wanted<'a>>) -> Self {
        Self {
            writer,
            values,
            wanted,
            leaders: Vec::new(),
            led: Vec::new(),
            waiters: VecDeque::new(),
        }
    }

    /// For keys that have each been counted as a miss already.
    #[cfg(feature = "redis")]
    pub fn missed(writer: Writer<'a>, keys: &[&'a [u8]]) -> Self {
        let ageing = None;
        let keys = keys.iter().map(|key| writer.shards().key(key)).enumerate();
        let wanted: Vec<_> = keys.map(|(at, key)| Wanted { at, key, ageing }).collect();
        Self::new(writer, vec![None; wanted.len()], wanted)
    }

    pub async fn load<B: AsRef<[u8]>, L: Into<Loaded>, I: IntoIterator<Item = (B, L)>, E, F>(
        mut self,
        mode: Mode,
        mut load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let mut all = std::mem::take(&mut self.wanted);
        // If a key is given twice and has been missed once, the miss stands for both.
        let mut firsts = HashMap::with_capacity(all.len());
        all.sort_by_key(|wanted| wanted.ageing.is_some());
        for &wanted in &all {
            if *firsts.entry(wanted.key.bytes).or_insert(wanted.at) == wanted.at {
                self.enter(wanted);
            }
        }
        loop {
            if !self.leaders.is_empty() {
                self.lead(&mut load).await?;
            }
            let Some((wanted, waiter)) = self.waiters.pop_front() else {
                break;
            };
            let turn = waiter.wait(mode).await;
            self.take_turn(wanted, turn);
            if !self.leaders.is_empty() {
                self.take_ready_turns();
            }
        }
        let mut values = std::mem::take(&mut self.values);
        if firsts.len() < all.len() {
            for wanted in &all {
                values[wanted.at] = values[firsts[wanted.key.bytes]].clone();
            }
        }
        Ok(values)
    }

    fn enter(&mut self, wanted: Wanted<'a>) {
        let turn = match wanted.ageing {
            Some(due) => {
                after_ageing_hit(self.writer, wanted.key, due).map(|it| Ok(Turn::Lead(it)))
            }
            None => Some(after_miss(self.writer, wanted.key, None)),
        };
        match turn {
            Some(Ok(turn)) => self.take_turn(wanted, turn),
            Some(Err(waiter)) => self.waiters.push_back((wanted, waiter)),
            None => {}
        }
    }

    fn take_turn(&mut self, wanted: Wanted<'a>, turn: Turn<'a>) {
        match turn {
            Turn::Take(Outcome::Answered(value)) => self.values[wanted.at] = value,
            Turn::Take(_) => self.enter(wanted),
            Turn::Lead(leader) => {
                self.leaders.push(leader);
                self.led.push(wanted);
            }
        }
    }

    /// Gathers the other keys whose loads have failed, so that one request serves them all.
    fn take_ready_turns(&mut self) {
        for (wanted, waiter) in std::mem::take(&mut self.waiters) {
            match waiter.try_turn() {
                Some(turn) => self.take_turn(wanted, turn),
                None => self.waiters.push_back((wanted, waiter)),
            }
        }
    }

    /// Loads the keys that the batch leads.
    async fn lead<B: AsRef<[u8]>, L: Into<Loaded>, I: IntoIterator<Item = (B, L)>, E, F>(
        &mut self,
        load: &mut impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<(), E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let (led, keys) = (std::mem::take(&mut self.led), self.leaders.iter());
        let keys = keys
            .flat_map(|it| Some(it.flight.as_ref()?.key.clone()))
            .collect();
        let source = async {
            let pairs = load(keys).await?;
            let places = led.iter().map(|wanted| wanted.key.bytes).zip(0..);
            let places: HashMap<_, usize> = places.collect();
            let mut found = vec![None::<Loaded>; led.len()];
            for (key, value) in pairs {
                if let Some(&place) = places.get(key.as_ref()) {
                    found[place] = Some(value.into());
                }
            }
            Ok(found)
        };
        let result = Leader::run(&self.leaders, pin!(source)).await;
        let outcome = match result {
            Ok(found) => {
                let answers = found.iter().map(Option::as_ref);
                let answers = answers.map(|it| it.map_or(Answer::Absent, Answer::Value));
                Leader::finish(&mut self.leaders, answers);
                for ((wanted, loaded), leader) in led.iter().zip(found).zip(&mut self.leaders) {
                    self.values[wanted.at] = leader.stored.take().or(loaded.map(|it| it.value));
                }
                Ok(())
            }
            Err(error) => {
                let is_needed =
                    (self.leaders.iter()).any(|it| !matches!(it.purpose, Purpose::Refresh(..)));
                Leader::fail(&mut self.leaders, None);
                if is_needed { Err(error) } else { Ok(()) }
            }
        };
        self.leaders.clear();
        outcome
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        Leader::abandon(&mut self.leaders);
    }
}
