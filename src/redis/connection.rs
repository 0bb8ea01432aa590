//! One connection to one server, from its opening until anything casts doubt on it. It never
//! reconnects, so tracking is turned on once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, ServerError, Value, pipe};

use super::command::{Command, OutOfStep, Refusal, Reply};
use super::copies::{Copies, Tracking, Trust};
use super::endpoint::{Address, Endpoint};
use super::error::{Error, Reporter};
use super::view::View;

/// A server that refuses `PING` in one of these ways still serves reads and reports changes: the
/// user lacks the command, it is disabled, the server cannot save, or a script is running.
const HARMLESS: [&str; 4] = ["NOPERM", "ERR", "MISCONF", "BUSY"];

pub struct Connection {
    inner: MultiplexedConnection,
    pub tracking: Arc<Tracking>,
    pub address: Address,
    pub reporter: Reporter,
    /// Until it refuses `CLUSTER MYID`. Each refusal goes in the server's log of denials.
    gives_name: AtomicBool,
}

impl Connection {
    pub async fn open(
        endpoint: &Endpoint,
        address: &Address,
        copies: &Arc<Copies>,
    ) -> Result<Self, Error> {
        let tracking = Tracking::new(copies, endpoint.is_cluster);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(endpoint.timing.connect_timeout))
            .set_response_timeout(None)
            .set_push_sender(Arc::clone(&tracking));
        let reporter = endpoint.reporter(address);
        let open = async {
            let client = Client::open(endpoint.info(address))?;
            client
                .get_multiplexed_async_connection_with_config(&config)
                .await
        };
        Ok(Self {
            inner: open.await.map_err(|it| reporter.explain("connect", &it))?,
            tracking,
            address: address.clone(),
            reporter,
            gives_name: AtomicBool::new(true),
        })
    }

    /// Checks that the server holds keys, chooses the database, and turns tracking on.
    pub async fn greet(&self, database: i64) -> Result<(), Error> {
        const NAME: &str = "CLIENT TRACKING";
        // The client library keeps the reply to its own HELLO, which every user may send. There is
        // no NOLOOP, so that a write that its caller gave up on still invalidates.
        let [hello, tracking] = self.ask(NAME, ["HELLO 3", "CLIENT TRACKING ON"]).await?;
        if is_sentinel(&hello) {
            return Err(self.reporter.sentinel());
        }
        self.expect_ok(NAME, tracking)?;
        if database != 0 {
            let [reply] = self.ask("SELECT", [&format!("SELECT {database}")]).await?;
            self.expect_ok("SELECT", reply)?;
        }
        Ok(())
    }

    fn expect_ok(&self, name: &str, reply: Value) -> Result<(), Error> {
        match reply {
            Value::Okay => Ok(()),
            other => Err(self.reject(name, other)),
        }
    }

    /// Replies come in order, so an answer shows that all earlier invalidations have arrived.
    pub async fn ping(&self) -> Result<(), Error> {
        match self.ask("PING", ["PING"]).await? {
            [Value::SimpleString(_)] => Ok(()),
            [Value::ServerError(error)] if HARMLESS.contains(&error.code()) => Ok(()),
            [other] => Err(self.reject("PING", other)),
        }
    }

    /// Serves as a [`ping`](Self::ping) too.
    pub async fn view(&self) -> Result<View, Error> {
        const INFO: &str = "CLUSTER INFO";
        const SLOTS: &str = "CLUSTER SLOTS";
        // The id is asked for each time, since a reset changes it and leaves connections open.
        let (replies, id) = if self.gives_name.load(Relaxed) {
            let [info, slots, id] = self.ask(INFO, [INFO, SLOTS, "CLUSTER MYID"]).await?;
            let id = Some(id).filter(|id| !matches!(id, Value::ServerError(_)));
            self.gives_name.store(id.is_some(), Relaxed);
            ([info, slots], id)
        } else {
            (self.ask(INFO, [INFO, SLOTS]).await?, None)
        };
        match replies {
            [refusal @ Value::ServerError(_), _] => Err(self.reject(INFO, refusal)),
            [_, refusal @ Value::ServerError(_)] => Err(self.reject(SLOTS, refusal)),
            [info, slots] => {
                View::parse(&self.address, info, slots, id).ok_or_else(|| self.out_of_step(SLOTS))
            }
        }
    }

    /// One round trip, for commands that each follow an `ASKING` or not. After an error, any of
    /// them may have been carried out.
    pub async fn exchange(
        &self,
        commands: impl ExactSizeIterator<Item = (Command<'_>, bool)> + Clone,
    ) -> Result<Vec<Result<Reply, Refusal>>, Error> {
        let Copies { local, counters } = &*self.tracking.copies;
        let (mut request, mut name) = (Pipeline::with_capacity(2 * commands.len()), "");
        for (command, is_asking) in commands.clone() {
            command.write(is_asking, &mut request);
            name = command.name();
        }
        let reads = commands.clone().filter(|(command, _)| command.is_read());
        self.tracking
            .expect(reads.clone().map(|(read, is_asking)| (read.key, is_asking)));
        let sent = (reads.count() > 0).then(|| local.clock().now());

        let mut replies = self.send(name, &request).await?.into_iter();
        let since = sent.filter(|_| self.tracking.trust() == Trust::Whole);
        // All are checked before any is used, since a shift may show only in a later one.
        let (mut outcomes, mut served) = (Vec::with_capacity(commands.len()), 0);
        for (command, is_asking) in commands {
            let outcome = command.read(is_asking, &mut replies, since);
            let outcome = outcome.map_err(|OutOfStep| self.out_of_step(name))?;
            served += u64::from(command.is_read() && outcome.is_ok());
            outcomes.push(outcome);
        }
        counters.server_reads.fetch_add(served, Relaxed);
        Ok(outcomes)
    }

    async fn ask<const N: usize>(&self, name: &str, lines: [&str; N]) -> Result<[Value; N], Error> {
        let mut request = pipe();
        for line in lines {
            let mut command = redis::Cmd::new();
            line.split(' ').for_each(|word| _ = command.arg(word));
            request.add_command(command);
        }
        let replies = self.send(name, &request).await?;
        replies.try_into().map_err(|_| self.out_of_step(name))
    }

    async fn send(&self, name: &str, request: &Pipeline) -> Result<Vec<Value>, Error> {
        let mut inner = self.inner.clone();
        match inner.req_packed_commands(request, 0, request.len()).await {
            Ok(_) if self.tracking.trust() == Trust::OutOfStep => Err(self.out_of_step(name)),
            Ok(replies) => Ok(replies),
            Err(error) => {
                // What it could not parse may have been more than one reply, or less.
                let is_garbled = error.kind() == redis::ErrorKind::Parse;
                (self.tracking).advance(if is_garbled {
                    Trust::OutOfStep
                } else {
                    Trust::Lost
                });
                Err(self.reporter.explain(name, &error))
            }
        }
    }

    pub fn refused(&self, name: &str, error: ServerError) -> Error {
        self.reporter.explain(name, &error.into())
    }

    fn reject(&self, name: &str, reply: Value) -> Error {
        match reply {
            Value::ServerError(error) => self.refused(name, error),
            _ => self.out_of_step(name),
        }
    }

    fn out_of_step(&self, name: &str) -> Error {
        self.tracking.advance(Trust::OutOfStep);
        self.reporter.out_of_step(name)
    }
}

/// From the reply to `HELLO`.
fn is_sentinel(hello: &Value) -> bool {
    let is = |value, text| String::from_redis_value_ref(value).is_ok_and(|it| it == text);
    let mut fields = hello.as_map_iter().into_iter().flatten();
    fields.any(|(field, value)| is(field, "mode") && is(value, "sentinel"))
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.tracking.advance(Trust::Lost);
    }
}
