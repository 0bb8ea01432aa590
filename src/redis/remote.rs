//! The part of each call that goes to the servers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{TryFutureExt, join_all};
use tokio::time::{Instant, timeout_at};

use super::command::{Action, Command};
use super::error::{Error, LoadError};
use super::fills::Fills;
use super::node::Node;
use super::router::Router;
use crate::load::Own;
use crate::{Cache, Loaded};

pub struct Remote {
    pub router: Router,
    pub fills: Fills,
}

fn read(key: &[u8]) -> Command<'_> {
    let action = Action::Read;
    Command { key, action }
}

impl Remote {
    fn local(&self) -> &Cache {
        &self.router.copies().local
    }

    /// Holds to its deadline a wait that comes before `command` is sent.
    async fn in_time<T>(
        &self,
        command: Command<'_>,
        deadline: Instant,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let outcome = timeout_at(deadline, call).await;
        outcome.unwrap_or_else(|_| Err(self.router.timed_out(command).of_write(!command.is_read())))
    }

    /// Reads a key that has missed locally, in one request with any others who have.
    pub async fn fetch(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let deadline = self.router.deadline()?;
        // A caller that came later has time left, so the error is not shared.
        let fetch = async {
            Ok(self
                .router
                .run_one(read(key), deadline)
                .await
                .map_err(Own)?
                .value)
        };
        let shared = self
            .local()
            .load_after_miss(key, fetch)
            .map_err(|Own(error)| error);
        self.in_time(read(key), deadline, shared).await
    }

    /// Fills in the values that are `None`.
    ///
    /// Each node's keys are a load of their own. Otherwise whoever shared one of them would wait
    /// for the slowest node.
    pub async fn fetch_many(
        &self,
        keys: &[&[u8]],
        values: &mut [Option<Bytes>],
    ) -> Result<(), Error> {
        let deadline = self.router.deadline()?;
        let mut groups: Vec<(Option<Arc<Node>>, Vec<usize>)> = Vec::new();
        for at in (0..keys.len()).filter(|&at| values[at].is_none()) {
            let owner = self.router.owner(keys[at]);
            let is_same = |node: &Option<_>| {
                node.as_ref().map(Arc::as_ptr) == owner.as_ref().map(Arc::as_ptr)
            };
            match groups.iter_mut().find(|(node, _)| is_same(node)) {
                Some((_, places)) => places.push(at),
                None => groups.push((owner, vec![at])),
            }
        }
        let fetch = |(_, places): &(_, Vec<usize>)| {
            self.fetch_group(places.iter().map(|&at| keys[at]).collect(), deadline)
        };
        let answers = join_all(groups.iter().map(fetch)).await;
        for ((_, places), answers) in groups.iter().zip(answers) {
            for (&at, answer) in places.iter().zip(answers?) {
                values[at] = answer;
            }
        }
        Ok(())
    }

    async fn fetch_group(
        &self,
        keys: Vec<&[u8]>,
        deadline: Instant,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let fetch = |keys: Vec<Bytes>| async move {
            let commands: Vec<_> = keys.iter().map(|key| read(key)).collect();
            let replies = self.router.run(&commands, deadline).await;
            let replies = replies.map_err(|error| error.of_write(false))?;
            let pairs = keys.into_iter().zip(replies);
            Ok(pairs.filter_map(|(key, reply)| Some((key, reply.value?))))
        };
        let shared = self.local().load_many_after_miss(&keys, fetch);
        self.in_time(read(keys[0]), deadline, shared).await
    }

    /// Says whether the write has changed anything.
    pub async fn write(&self, key: &[u8], action: Action<'_>) -> Result<bool, Error> {
        let (command, deadline) = (Command { key, action }, self.router.deadline()?);
        let overtake = async {
            self.fills.overtake(key).await;
            Ok(())
        };
        // Before too, since the caller may not stay for the reply.
        self.forget(key);
        self.in_time(command, deadline, overtake).await?;
        let outcome = self.router.run_one(command, deadline).await;
        // The server's own invalidation may come after its reply, which is too late for the
        // caller's next read. It ends the key's tracking, so the written value is not kept.
        self.forget(key);
        Ok(outcome?.changed)
    }

    fn forget(&self, key: &[u8]) {
        self.fills.close(key);
        self.local().remove(key);
    }

    /// Gives the server's value, or else stores and gives that of `load`.
    pub async fn fill<E>(
        &self,
        key: &[u8],
        load: impl Future<Output = Result<Option<Loaded>, E>>,
    ) -> Result<Option<Bytes>, LoadError<E>> {
        let fill = async {
            let fill = self.fills.begin(key).await;
            if let Some(value) = self.fetch(key).await? {
                return Ok(Some(value));
            }
            let loaded = load.await.map_err(LoadError::Source)?;
            if let Some(loaded) = loaded.as_ref().filter(|it| it.ttl != Some(Duration::ZERO))
                && fill
                    .unless_overtaken(self.offer(key, loaded))
                    .await
                    .transpose()?
                    == Some(true)
            {
                return Ok(Some(loaded.value.clone()));
            }
            // Whatever has been written meanwhile wins.
            let written = self.fetch(key).await?;
            Ok(written.or(loaded.map(|loaded| loaded.value)))
        };
        self.fills.share(key, fill).await
    }

    /// Stores `loaded` unless the key has a value, and says whether it did.
    async fn offer(&self, key: &[u8], loaded: &Loaded) -> Result<bool, Error> {
        let action = Action::Set {
            value: &loaded.value,
            ttl: loaded.ttl,
            only_if_absent: true,
        };
        let deadline = self.router.deadline()?;
        let outcome = self.router.run_one(Command { key, action }, deadline).await;
        // A read that was sent earlier may have found nothing.
        self.local().remove(key);
        Ok(outcome?.changed)
    }
}
