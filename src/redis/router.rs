//! Taking commands to the nodes that serve their keys.
//!
//! A command goes only to the node that the map or a redirect names. A write is sent again only
//! after a refusal, which shows that it was not carried out.

use std::sync::Arc;
use std::time::Duration;

use redis::ServerError;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::command::{Command, Refusal, Reply};
use super::connection::Connection;
use super::copies::{Copies, Trust};
use super::endpoint::{Address, Endpoint};
use super::error::Error;
use super::node::Node;
use super::slot::Slot;
use super::topology::Topology;

/// Enough for a moved slot that is moving again. Beyond that the nodes disagree, and need time.
const PROMPT_TRIES: u32 = 3;
const MOST_TRIES: u32 = 20;
/// A request or a reply over the server's limit closes the connection each time, and drops its copies.
const MOST_LOSSES: u32 = 2;
/// A server's limits on a request cannot be set below 1 MiB, which includes its framing.
const LARGE_REQUEST: usize = 1_000_000;
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Dropping it closes the connections, and empties the local cache.
pub struct Router {
    topology: Arc<Topology>,
}

/// A command that has no reply yet.
struct Pending {
    /// Its position in the call.
    at: usize,
    /// Where a redirect has sent it, and whether it must ask there.
    redirect: Option<(Arc<Node>, bool)>,
    tries: u32,
    /// Why its last try failed.
    error: Option<Error>,
}

impl Router {
    pub async fn connect(endpoint: Endpoint, copies: Arc<Copies>) -> Result<Self, Error> {
        let topology = Topology::connect(endpoint, Arc::clone(&copies)).await?;
        // The servers track nothing that was there before.
        copies.drop_all();
        Ok(Self { topology })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.topology.context.endpoint
    }

    pub fn copies(&self) -> &Copies {
        &self.topology.context.copies
    }

    /// When a call that begins now must end.
    pub fn deadline(&self) -> Result<Instant, Error> {
        Handle::try_current().map_err(|_| Error::no_runtime())?;
        Ok(Instant::now() + self.endpoint().timing.response_timeout)
    }

    pub fn owner(&self, key: &[u8]) -> Option<Arc<Node>> {
        self.topology.owner(key)
    }

    /// For a command that has run out of time before it was sent.
    pub fn timed_out(&self, command: Command) -> Error {
        self.timed_out_on(self.owner(command.key).as_deref(), command)
    }

    fn timed_out_on(&self, node: Option<&Node>, command: Command) -> Error {
        let endpoint = self.endpoint();
        let reporter = node.map_or_else(
            || endpoint.seeds_reporter(),
            |it| endpoint.reporter(&it.address),
        );
        reporter.timed_out(command.name(), endpoint.timing.response_timeout)
    }

    pub async fn run_one(&self, command: Command<'_>, deadline: Instant) -> Result<Reply, Error> {
        let replies = self.run(&[command], deadline).await;
        let replies = replies.map_err(|error| error.of_write(!command.is_read()));
        Ok(replies?.pop().unwrap_or_default())
    }

    /// The replies, in order, after one round trip to each node in turn and any redirects. Several
    /// commands must all be reads.
    pub async fn run(
        &self,
        commands: &[Command<'_>],
        deadline: Instant,
    ) -> Result<Vec<Reply>, Error> {
        let mut replies: Vec<_> = commands.iter().map(|_| Reply::default()).collect();
        let mut waiting: Vec<_> = (0..commands.len()).map(Pending::new).collect();
        let (mut losses, mut closures) = (0, 0);
        while let Some(first) = waiting.first_mut() {
            first.pause(deadline).await?;
            let target = |it: &Pending| match &it.redirect {
                Some((node, _)) => Some(Arc::clone(node)),
                None => self.owner(commands[it.at].key),
            };
            let command = commands[waiting[0].at];
            let Some(node) = target(&waiting[0]) else {
                self.topology.look_again();
                waiting[0].retry(self.endpoint().seeds_reporter().no_owner(command.name()));
                continue;
            };
            // The first goes whatever the map says by now.
            let mut is_first = true;
            let goes = |it: &mut Pending| {
                std::mem::take(&mut is_first)
                    || target(it).is_some_and(|it| Arc::ptr_eq(&it, &node))
            };
            let batch: Vec<_> = waiting.extract_if(.., goes).collect();

            let timed_out = || self.timed_out_on(Some(&node), command);
            let connection = timeout_at(deadline, node.connection()).await;
            let connection = connection.map_err(|_| timed_out())?;
            let connection = connection.map_err(|error| error.before(command.name()))?;
            let requests = batch.iter().map(|it| it.request(commands));
            let outcomes = timeout_at(deadline, connection.exchange(requests)).await;
            match outcomes.map_err(|_| timed_out().unanswered())? {
                Ok(outcomes) => {
                    for (mut pending, outcome) in batch.into_iter().zip(outcomes) {
                        match outcome {
                            Ok(reply) => replies[pending.at] = reply,
                            Err(refusal) => {
                                self.heed(refusal, &connection, &mut pending)?;
                                waiting.push(pending);
                            }
                        }
                    }
                }
                Err(error) => {
                    let is_closed = connection.tracking.trust() != Trust::OutOfStep;
                    (losses, closures) = (losses + 1, closures + u32::from(is_closed));
                    // A read is safe to repeat, on the next connection.
                    if losses > MOST_LOSSES || !command.is_read() {
                        let sizes = batch.iter().map(|it| commands[it.at].size());
                        let size = sizes.max().unwrap_or(0);
                        let limit = likely_limit(&connection, command.name(), size, closures);
                        return Err(limit.filter(|_| is_closed).unwrap_or(error).unanswered());
                    }
                    for mut pending in batch {
                        pending.retry(error.clone());
                        waiting.push(pending);
                    }
                }
            }
        }
        Ok(replies)
    }

    /// Readies a refused command for another try, unless that could not help.
    fn heed(
        &self,
        refusal: Refusal,
        from: &Connection,
        pending: &mut Pending,
    ) -> Result<(), Error> {
        let Refusal(name, refusal) = refusal;
        let is_cluster = self.endpoint().is_cluster;
        let redirect = match refusal.code() {
            code @ ("MOVED" | "ASK") if is_cluster => {
                parse_redirect(&refusal, &from.address).map(|(slot, address)| {
                    let is_asking = code == "ASK";
                    let moved = (!is_asking).then_some(slot);
                    (
                        self.topology.redirect(&from.address, address, moved),
                        is_asking,
                    )
                })
            }
            "TRYAGAIN" | "CLUSTERDOWN" if is_cluster => {
                self.topology.look_again();
                None
            }
            code => {
                // After a failover, the same name leads to the new primary.
                if code == "READONLY" && !is_cluster {
                    from.tracking.advance(Trust::Lost);
                }
                return Err(from.refused(name, refusal));
            }
        };
        pending.retry(from.refused(name, refusal));
        pending.redirect = redirect;
        Ok(())
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        // First, so that the nodes, which each look for their own, find nothing.
        self.copies().drop_all();
    }
}

impl Pending {
    fn new(at: usize) -> Self {
        Self {
            at,
            redirect: None,
            tries: 0,
            error: None,
        }
    }

    fn request<'a>(&self, commands: &[Command<'a>]) -> (Command<'a>, bool) {
        (commands[self.at], matches!(self.redirect, Some((_, true))))
    }

    /// The next try starts from the map again.
    fn retry(&mut self, error: Error) {
        (self.redirect, self.error) = (None, Some(error));
        self.tries += 1;
    }

    /// Waits before a further try, or gives the last error if there is to be none.
    async fn pause(&mut self, deadline: Instant) -> Result<(), Error> {
        if let Some(late) = self.tries.checked_sub(PROMPT_TRIES)
            && let Some(error) = self.error.take()
        {
            let until = Instant::now() + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << late));
            if self.tries >= MOST_TRIES || until >= deadline {
                return Err(error);
            }
            sleep_until(until).await;
        }
        Ok(())
    }
}

/// A server closes a connection that passes one of its limits, and tells only its log. So the cause
/// is guessed from the request's `size`, or from its having closed every connection that it was on.
fn likely_limit(on: &Connection, command: &str, size: usize, closures: u32) -> Option<Error> {
    if size >= LARGE_REQUEST {
        return Some(on.reporter.large_request(command, size));
    }
    (closures > MOST_LOSSES).then(|| on.reporter.large_reply(command, closures))
}

/// From `3999 host:6381`.
fn parse_redirect(refusal: &ServerError, source: &Address) -> Option<(Slot, Address)> {
    let (slot, address) = refusal.details()?.split_once(' ')?;
    let (host, port) = address.rsplit_once(':')?;
    Some((
        Slot::new(slot.parse().ok()?)?,
        source.peer(host, port.parse().ok()?)?,
    ))
}
