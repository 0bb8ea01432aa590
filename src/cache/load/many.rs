//! Loading many keys with one request to the source.
//!
//! A batch waits for others only while it leads nothing, so batches that cross cannot deadlock.

use std::collections::{HashMap, VecDeque};
use std::future::ready;
use std::pin::pin;

use bytes::Bytes;

use super::leader::{Answer, Leader, Purpose};
use super::loader::Loaded;
use super::roles::Role;
use super::single::block;
use super::waiter::{Turn, Waiter};
use crate::cache::handle::Cache;
use crate::cache::shared::Shared;
use crate::flight::{Mode, Outcome};
use crate::shard::BATCH;
use crate::store::Key;
use crate::time::Time;

impl Cache {
    /// The values of `keys`, in their order, with one call to `load` for those that are missing.
    ///
    /// `load` gets the distinct keys that are neither cached nor being loaded, with any that are
    /// due for a [refresh](crate::Builder::refresh_ahead), and gives pairs of a key and its value,
    /// in any order. A key that it leaves out is absent, and one that was not asked for is ignored.
    /// The call then waits for the keys that others are loading, and asks again only for those
    /// whose load fails. Each key is a hit or a miss, and follows the rules of
    /// [`get_or_load`](Self::get_or_load).
    ///
    /// A batch shares no error, so a source that is down gets one request for each waiting batch.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails, unless it was asked only for refreshes.
    ///
    /// # Panics
    ///
    /// If `load` waits for one of the keys that it is loading.
    ///
    /// ```
    /// # use std::io;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("a", "cached")?;
    /// let values = cache.get_or_load_many(&["a", "b", "c"], |missing| {
    ///     assert_eq!(missing, ["b", "c"]);
    ///     io::Result::Ok([("b", "loaded")])
    /// })?;
    /// assert_eq!(values, [Some("cached".into()), Some("loaded".into()), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load_many<A, B, L, I, E>(
        &self,
        keys: &[A],
        mut load: impl FnMut(Vec<Bytes>) -> Result<I, E>,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        A: AsRef<[u8]>,
        B: AsRef<[u8]>,
        L: Into<Loaded>,
        I: IntoIterator<Item = (B, L)>,
    {
        let batch = self.read_batch_before_load(keys);
        block(batch.load(Mode::Blocking, |keys| ready(load(keys))))
    }

    /// Like [`get_or_load_many`](Self::get_or_load_many), for a source that is async.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails.
    ///
    /// ```
    /// # use std::io;
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// async fn query(keys: Vec<ringbin::Bytes>) -> io::Result<Vec<(ringbin::Bytes, Vec<u8>)>> {
    ///     Ok(keys.into_iter().map(|key| (key.clone(), key.to_ascii_uppercase())).collect())
    /// }
    ///
    /// let values = cache.get_or_load_many_async(&["a", "b"], query).await?;
    /// assert_eq!(values, [Some("A".into()), Some("B".into())]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_load_many_async<A, B, L, I, E, F>(
        &self,
        keys: &[A],
        load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        A: AsRef<[u8]>,
        B: AsRef<[u8]>,
        L: Into<Loaded>,
        I: IntoIterator<Item = (B, L)>,
        F: Future<Output = Result<I, E>>,
    {
        let batch = self.read_batch_before_load(keys);
        batch.load(Mode::Async, load).await
    }

    /// The rest of [`get_or_load_many_async`](Self::get_or_load_many_async), once a miss is counted
    /// for every key.
    #[cfg(feature = "redis")]
    pub(crate) async fn load_many_after_miss<I: IntoIterator<Item = (Bytes, Loaded)>, E, F>(
        &self,
        keys: &[&[u8]],
        load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let (shared, ageing) = (self.enter(), None);
        let keys = keys.iter().map(|key| shared.shards.key(key)).enumerate();
        let batch = Batch {
            shared,
            values: vec![None; keys.len()],
            wanted: keys.map(|(at, key)| Wanted { at, key, ageing }).collect(),
        };
        batch.load(Mode::Async, load).await
    }

    /// The counted reads of a batch.
    fn read_batch_before_load<'a>(&'a self, keys: &'a [impl AsRef<[u8]>]) -> Batch<'a> {
        let shared = self.enter();
        let (mut values, mut wanted) = (Vec::with_capacity(keys.len()), Vec::new());
        let mut hashed = [Key::default(); BATCH];
        for keys in keys.chunks(BATCH) {
            let (hashed, mut deadlines) =
                (shared.shards.keys(keys, &mut hashed), [Time::NEVER; BATCH]);
            let first = values.len();
            shared
                .shards
                .read_batch(hashed, &shared.clock, |at, record| {
                    deadlines[at] = record.map_or(Time::NEVER, |it| shared.deadline_to_watch(it));
                    values.push(record.map(|record| record.to_bytes()));
                });
            for ((at, &key), deadline) in (first..).zip(hashed).zip(deadlines) {
                let ageing = shared.is_refresh_due(deadline).then_some(deadline);
                if values[at].is_none() || ageing.is_some() {
                    wanted.push(Wanted { at, key, ageing });
                }
            }
        }
        Batch {
            shared,
            values,
            wanted,
        }
    }
}

struct Batch<'a> {
    shared: &'a Shared,
    values: Vec<Option<Bytes>>,
    wanted: Vec<Wanted<'a>>,
}

/// A key that is missing, or due for a refresh.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    /// Its position in the call.
    at: usize,
    key: Key<'a>,
    ageing: Option<Time>,
}

impl Batch<'_> {
    async fn load<B: AsRef<[u8]>, L: Into<Loaded>, I: IntoIterator<Item = (B, L)>, E, F>(
        mut self,
        mode: Mode,
        mut load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let mut progress = Progress::new(self.shared, self.values);
        // If a key is given twice and has been missed once, the miss stands for both.
        let mut firsts = HashMap::with_capacity(self.wanted.len());
        self.wanted.sort_by_key(|wanted| wanted.ageing.is_some());
        for &wanted in &self.wanted {
            if *firsts.entry(wanted.key.bytes).or_insert(wanted.at) == wanted.at {
                progress.enter(wanted);
            }
        }
        loop {
            if !progress.leaders.is_empty() {
                progress.lead(&mut load).await?;
            }
            let Some((wanted, waiter)) = progress.waiters.pop_front() else {
                break;
            };
            let turn = waiter.wait(mode).await;
            progress.take_turn(wanted, turn);
            if !progress.leaders.is_empty() {
                progress.take_ready_turns();
            }
        }
        let mut values = std::mem::take(&mut progress.values);
        if firsts.len() < self.wanted.len() {
            for wanted in &self.wanted {
                values[wanted.at] = values[firsts[wanted.key.bytes]].clone();
            }
        }
        Ok(values)
    }
}

/// Where each of a batch's distinct keys stands.
struct Progress<'a> {
    shared: &'a Shared,
    values: Vec<Option<Bytes>>,
    leaders: Vec<Leader<'a>>,
    /// The key of each leader.
    led: Vec<Wanted<'a>>,
    waiters: VecDeque<(Wanted<'a>, Waiter<'a>)>,
}

impl<'a> Progress<'a> {
    fn new(shared: &'a Shared, values: Vec<Option<Bytes>>) -> Self {
        Self {
            shared,
            values,
            leaders: Vec::new(),
            led: Vec::new(),
            waiters: VecDeque::new(),
        }
    }

    fn enter(&mut self, wanted: Wanted<'a>) {
        let role = match wanted.ageing {
            Some(deadline) => (self.shared.begin_refresh(wanted.key, deadline)).map(Role::Leader),
            None => Some(self.shared.role_after_miss(wanted.key, None)),
        };
        match role {
            Some(Role::Reader(value)) => self.values[wanted.at] = Some(value),
            Some(Role::Waiter(waiter)) => self.waiters.push_back((wanted, waiter)),
            Some(Role::Leader(leader)) => self.take_turn(wanted, Turn::Lead(leader)),
            None => {}
        }
    }

    fn take_turn(&mut self, wanted: Wanted<'a>, turn: Turn<'a>) {
        match turn {
            Turn::Take(Outcome::Answered(value)) => self.values[wanted.at] = value,
            Turn::Take(Outcome::Failed(_) | Outcome::Void) => self.enter(wanted),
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
        let keys = keys.map(Leader::key).collect();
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
                for (wanted, loaded) in led.iter().zip(found) {
                    self.values[wanted.at] = loaded.map(|loaded| loaded.value);
                }
                Ok(())
            }
            Err(error) => {
                let is_needed = (self.leaders.iter()).any(|it| it.purpose != Purpose::Refresh);
                Leader::fail(&mut self.leaders, None);
                if is_needed { Err(error) } else { Ok(()) }
            }
        };
        self.leaders.clear();
        outcome
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        Leader::abandon(&mut self.leaders);
    }
}
