//! Starting and stopping, in the order that keeps the snapshot true.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use ringbin::Cache;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::catalog::Catalog;
use crate::database::Database;
use crate::monitor::Monitor;
use crate::routes::router;
use crate::snapshot::Snapshot;

pub struct Config {
    pub address: SocketAddr,
    /// Holds the database and the snapshot.
    pub folder: PathBuf,
    /// For each request.
    pub time_limit: Duration,
}

pub struct Server {
    address: SocketAddr,
    time_limit: Duration,
    database: Database,
    snapshot: Snapshot,
    running: oneshot::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

impl Server {
    pub async fn start(config: Config, cache: Cache) -> Result<Self> {
        let Config {
            address,
            folder,
            time_limit,
        } = config;
        // First, so that a start which cannot listen does not use the snapshot up.
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;

        fs::create_dir_all(&folder).with_context(|| format!("cannot create {folder:?}"))?;
        let database = Database::open(&folder.join("products.sqlite"))?;
        let snapshot = Snapshot::new(cache.clone(), folder.join("cache.snapshot"));
        snapshot.restore();

        let catalog = Catalog::new(cache.clone(), database.clone());
        let monitor = Monitor::new(cache, database.clone());
        let (running, stopped) = oneshot::channel();
        let serve = axum::serve(listener, router(catalog, monitor, time_limit))
            .with_graceful_shutdown(async { _ = stopped.await });
        let task = tokio::spawn(serve.into_future());
        Ok(Self {
            address,
            time_limit,
            database,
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
        // A write may outlive its request, and none may land after the save.
        self.database.close().await;
        self.snapshot.save()
    }
}
