//! The command line and the signals.

use std::time::Duration;
use std::{env, io};

use anyhow::{Context, Result};
use ringbin::Cache;
use ringbin_service::{Config, Server, capacity};
use tokio::signal::unix::{SignalKind, signal};

const USAGE: &str = "usage: ringbin-service ORIGIN_HOST:PORT [IP:PORT [FOLDER]]";
const ADDRESS: &str = "127.0.0.1:3000";
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/data");

#[tokio::main]
async fn main() -> Result<()> {
    let mut args = env::args().skip(1);
    let origin = args.next().context(USAGE)?.parse().context(USAGE)?;
    let address = args.next().unwrap_or(ADDRESS.into()).parse();
    let config = Config {
        origin,
        address: address.context(USAGE)?,
        folder: args.next().unwrap_or(FOLDER.into()).into(),
        time_limit: Duration::from_secs(10),
    };
    let stop = stop_signal()?;
    let server = Server::start(config, Cache::new(capacity())?).await?;
    println!("listening on http://{}", server.address());
    stop.await;
    server.stop().await
}

/// Listens from this call on, not from the first poll, so that an early signal is not fatal.
fn stop_signal() -> io::Result<impl Future> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
