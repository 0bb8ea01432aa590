//! Keeping one server connected: a task that checks its connection, and replaces it when it fails.
//!
//! Each node has a task of its own, so that one that is sick delays no other.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::select;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::connection::Connection;
use super::copies::{Copies, Trust};
use super::endpoint::{Address, Endpoint};
use super::error::Error;
use super::view::{Name, Names, View};

/// Tries to connect begin at least this far apart, doubling with each failure.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// Calls fail for up to this long after the server is back.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// However often a heartbeat is asked for, those that come early are this far apart.
const SHORTEST_BEAT: Duration = Duration::from_millis(100);

/// The latest connection, or why the latest try to open one failed. `None` before the first.
type Status = Option<Result<Arc<Connection>, Error>>;

/// What the nodes of a cluster tell its topology.
pub enum News {
    View(Address, View),
    Down,
}

/// What every node's task needs.
pub struct Context {
    pub endpoint: Endpoint,
    pub copies: Arc<Copies>,
    pub runtime: Handle,
    pub news: mpsc::UnboundedSender<News>,
    /// Those in the latest view of each node that is connected.
    pub names: Mutex<HashMap<Address, Names>>,
}

/// The callers' end. Dropping it ends the task.
pub struct Node {
    pub address: Address,
    status: watch::Receiver<Status>,
    name: Arc<Mutex<Option<Name>>>,
    hurry: Arc<Notify>,
    task: AbortHandle,
}

impl Node {
    pub fn start(context: &Arc<Context>, address: Address) -> Arc<Self> {
        let ((sender, status), hurry) = (watch::channel(None), Arc::new(Notify::new()));
        let name = Arc::default();
        let keeper = Keeper {
            context: Arc::clone(context),
            address: address.clone(),
            status: sender,
            name: Arc::clone(&name),
            hurry: Arc::clone(&hurry),
        };
        let task = context.runtime.spawn(keeper.run()).abort_handle();
        Arc::new(Self {
            address,
            status,
            name,
            hurry,
            task,
        })
    }

    /// Waits out the first try to open a connection or replace one. After that has failed, it fails
    /// at once.
    pub async fn connection(&self) -> Result<Arc<Connection>, Error> {
        let mut status = self.status.clone();
        loop {
            if let Some(settled) = settled(&status.borrow_and_update()) {
                return settled;
            }
            status.changed().await.map_err(|_| Error::no_runtime())?;
        }
    }

    pub fn is_connected(&self) -> bool {
        matches!(&*self.status.borrow(), Some(Ok(it)) if it.tracking.trust() == Trust::Whole)
    }

    /// Whether its latest try to connect has failed.
    pub fn is_down(&self) -> bool {
        matches!(&*self.status.borrow(), Some(Err(_)))
    }

    /// Who was at this address last, or is expected there.
    pub fn name(&self) -> Option<Name> {
        self.name.lock().clone()
    }

    pub fn set_name(&self, name: Name) {
        *self.name.lock() = Some(name);
    }

    pub fn connection_now(&self) -> Option<Arc<Connection>> {
        settled(&self.status.borrow())?.ok()
    }

    /// Brings the next heartbeat forward.
    pub fn hurry(&self) {
        self.hurry.notify_one();
    }
}

fn settled(status: &Status) -> Status {
    match status {
        Some(Ok(connection)) if connection.tracking.trust() != Trust::Whole => None,
        status => status.clone(),
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.task.abort();
        // Not left to the task, which ends later: someone may still hold the local cache.
        let status = self.status.borrow().clone();
        end(status);
    }
}

fn end(status: Status) {
    if let Some(Ok(connection)) = status {
        connection.tracking.advance(Trust::Lost);
    }
}

/// The task's end.
struct Keeper {
    context: Arc<Context>,
    address: Address,
    status: watch::Sender<Status>,
    name: Arc<Mutex<Option<Name>>>,
    hurry: Arc<Notify>,
}

impl Keeper {
    async fn run(self) {
        let (mut pause, mut has_connected) = (FIRST_PAUSE, false);
        loop {
            let began = Instant::now();
            match self.open().await {
                Ok((connection, view)) => {
                    let reconnections = &self.context.copies.counters.reconnections;
                    reconnections.fetch_add(has_connected.into(), Relaxed);
                    (pause, has_connected) = (FIRST_PAUSE, true);
                    self.serve(Arc::new(connection), view).await;
                }
                Err(error) => {
                    self.status.send_replace(Some(Err(error)));
                    let _ = self.context.news.send(News::Down);
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
            }
            sleep_until(began + pause).await;
        }
    }

    async fn open(&self) -> Result<(Connection, Option<View>), Error> {
        let Context {
            endpoint, copies, ..
        } = &*self.context;
        let connection = Connection::open(endpoint, &self.address, copies).await?;
        let greet = async {
            connection.greet(endpoint.database()).await?;
            self.check(&connection).await
        };
        let limit = endpoint.timing.response_timeout;
        let greeted = timeout_at(Instant::now() + limit, greet).await;
        let view = greeted.map_err(|_| connection.reporter.timed_out("connect", limit))??;
        Ok((connection, view))
    }

    async fn check(&self, connection: &Connection) -> Result<Option<View>, Error> {
        if !self.context.endpoint.is_cluster {
            return connection.ping().await.map(|()| None);
        }
        // An address may pass to a node of another cluster, which has other values for our keys.
        let (view, mut names) = (connection.view().await?, self.context.names.lock());
        names.remove(&self.address);
        let listed: Names = view.nodes.keys().cloned().collect();
        if !listed.is_empty() {
            if !names.is_empty() && names.values().all(|it| it.is_disjoint(&listed)) {
                return Err(connection.reporter.stranger());
            }
            names.insert(self.address.clone(), listed);
        }
        Ok(Some(view))
    }

    /// Offers a connection to callers until it is in doubt.
    async fn serve(&self, connection: Arc<Connection>, view: Option<View>) {
        let tracking = &connection.tracking;
        tracking.advance(Trust::Whole);
        self.status.send_replace(Some(Ok(Arc::clone(&connection))));
        select(
            pin!(self.heartbeat(&connection, view)),
            pin!(tracking.lost()),
        )
        .await;
        tracking.advance(Trust::Lost);
        self.context.names.lock().remove(&self.address);
        // So that it closes as soon as its last call has ended.
        self.status.send_replace(None);
    }

    /// Returns when the connection fails a check, or is late with one.
    async fn heartbeat(&self, connection: &Connection, mut view: Option<View>) {
        let timing = self.context.endpoint.timing;
        // Every change from before this moment is known to have been reported.
        let (mut confirmed, mut epoch) = (Instant::now(), None);
        loop {
            if let Some(view) = view {
                connection.tracking.drop_asked();
                // A node need not report a key that leaves with its whole slot. A new epoch shows
                // a slot that may have left and come back since the last look.
                let is_same = epoch
                    .replace(view.own_epoch)
                    .is_none_or(|it| it == view.own_epoch);
                let name = view.own_name.clone().or_else(|| self.name.lock().clone());
                match name.filter(|_| view.rank.is_up && is_same) {
                    Some(name) => connection.tracking.keep_only(&view.slots_of(&name)),
                    None => connection.tracking.flush(),
                }
                let _ = self
                    .context
                    .news
                    .send(News::View(self.address.clone(), view));
            }
            let due = confirmed + timing.heartbeat;
            let hurried = async {
                sleep_until(confirmed + SHORTEST_BEAT).await;
                self.hurry.notified().await;
            };
            let _ = timeout_at(due, hurried).await;
            confirmed = Instant::now();
            let deadline = confirmed.min(due) + timing.response_timeout;
            match timeout_at(deadline, self.check(connection)).await {
                Ok(Ok(next)) => view = next,
                _ => return,
            }
        }
    }
}

/// The runtime may shut down while handles remain, and then nothing would invalidate their copies.
impl Drop for Keeper {
    fn drop(&mut self) {
        self.context.names.lock().remove(&self.address);
        end(self.status.send_replace(Some(Err(Error::no_runtime()))));
    }
}
