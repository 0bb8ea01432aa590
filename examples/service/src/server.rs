//! Starting and stopping, in the order that keeps the snapshot true.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use axum::http::uri::Authority;
use ringbin::Cache;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::origin::Origin;
use crate::proxy::Proxy;
use crate::snapshot::Snapshot;

pub struct Config {
    pub origin: Authority,
    pub address: SocketAddr,
    /// Holds the snapshot.
    pub folder: PathBuf,
    /// For each request to the origin.
    pub time_limit: Duration,
}

pub struct Server {
    address: SocketAddr,
    time_limit: Duration,
    snapshot: Snapshot,
    running: oneshot::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

impl Server {
    pub async fn start(config: Config, cache: Cache) -> Result<Self> {
        let Config {
            origin,
            address,
            folder,
            time_limit,
        } = config;
        // First, so that a start which cannot listen does not use the snapshot up.
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;

        fs::create_dir_all(&folder).with_context(|| format!("cannot create {folder:?}"))?;
        let snapshot = Snapshot::new(cache.clone(), folder.join("cache.snapshot"));
        snapshot.restore();

        let proxy = Proxy::new(&cache, Origin::new(origin, time_limit));
        let (running, stopped) = oneshot::channel();
        let serve = axum::serve(listener, proxy.router())
            .with_graceful_shutdown(async { _ = stopped.await });
        let task = tokio::spawn(serve.into_future());
        Ok(Self {
            address,
            time_limit,
            snapshot,
            running,
            task,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn stop(self) -> Result<()> {
        drop(self.running);
        // A client that never finishes its request must not keep us up.
        _ = timeout(self.time_limit, self.task).await;
        self.snapshot.save()
    }
}

/// Half of the container's memory limit, or of the machine's memory where there is no limit. The rest is for
/// the responses that are on their way.
pub fn capacity() -> usize {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let limit = system
        .cgroup_limits()
        .map_or(system.total_memory(), |it| it.total_memory);
    (limit / 2).try_into().unwrap_or(usize::MAX)
}
