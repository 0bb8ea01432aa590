//! The near cache beside plain `GET` from the same client, against a server that this starts.
//!
//! ```text
//! cargo bench --features redis --bench redis
//! ```

mod common;
#[path = "../tests/common/redis_server.rs"]
mod redis_server;

use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

use common::zipf::Zipf;
use fastrand::Rng;
use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, IntoConnectionInfo, cmd, pipe};
use redis_server::{PATIENCE, Server};
use ringbin::Cache;
use ringbin::redis::NearCache;
use tokio::sync::mpsc;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const VALUE: [u8; 100] = [7; 100];
/// Local memory for each key on the server: room for about a quarter of them.
const LOCAL_BYTES_A_KEY: usize = 32;
/// Reads in flight at once, and reads for each write by another client.
const CASES: [(u64, Option<u64>); 4] = [(1, None), (64, None), (64, Some(100)), (64, Some(10))];

struct Scale {
    keys: u64,
    /// Reads to warm the near cache with.
    warm_up: u64,
    /// Reads that are timed with one in flight. Ten times as many are with more.
    reads: u64,
    delays: usize,
}

const FULL: Scale = Scale {
    keys: 1_000_000,
    warm_up: 2_000_000,
    reads: 100_000,
    delays: 10_000,
};
/// `cargo test --benches` only checks that the benchmark runs.
const CHECK: Scale = Scale {
    keys: 10_000,
    warm_up: 10_000,
    reads: 500,
    delays: 100,
};

fn key(rank: u64) -> [u8; 14] {
    let mut key = *b"bench:________";
    key[6..].copy_from_slice(&rank.to_be_bytes());
    key
}

/// One thread, so that on two cores the server has the other.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let is_bench = std::env::args().any(|arg| arg == "--bench");
    let scale = if is_bench { FULL } else { CHECK };
    let rig = Rig {
        server: Server::start(""),
        scale,
    };
    rig.fill().await?;
    let version = |name| {
        Some(format!(
            "{name} {}",
            rig.server.info(&format!("{name}_version:"))?
        ))
    };
    let version = version("valkey")
        .or_else(|| version("redis"))
        .unwrap_or_default();
    println!("{} keys on {version}, over loopback.\n", rig.scale.keys);
    // First, while the server has no keys of earlier connections to track.
    rig.batch_cost().await?;
    rig.read_rates().await?;
    rig.hit_cost().await?;
    rig.invalidation_delay().await
}

struct Rig {
    server: Server,
    scale: Scale,
}

impl Rig {
    /// A connection with the near cache's own settings.
    async fn plain(&self) -> Result<MultiplexedConnection> {
        let info = format!("{}?protocol=resp3", self.server.url()).into_connection_info()?;
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
        let client = redis::Client::open(info)?;
        Ok(client
            .get_multiplexed_async_connection_with_config(&config)
            .await?)
    }

    async fn near(&self, local: Cache) -> Result<NearCache> {
        let builder = NearCache::builder(local).response_timeout(PATIENCE);
        Ok(builder.connect(&self.server.url()).await?)
    }

    async fn fill(&self) -> Result<()> {
        const BATCH: u64 = 1000;
        let mut connection = self.plain().await?;
        for batch in 0..self.scale.keys / BATCH {
            let mut sets = pipe();
            for rank in batch * BATCH..(batch + 1) * BATCH {
                sets.cmd("SET").arg(&key(rank)).arg(&VALUE);
            }
            sets.exec_async(&mut connection).await?;
        }
        Ok(())
    }

    /// Makes `reads` Zipf reads, with any writes among them, and gives the reads a second.
    async fn drive(
        &self,
        (in_flight, write_every): (u64, Option<u64>),
        (reads, seed): (u64, u64),
        read: impl AsyncFn(&[u8]) -> Result<usize>,
    ) -> Result<f64> {
        let (zipf, writer, read) = (Zipf::new(self.scale.keys), &self.plain().await?, &read);
        let reader = |number| async move {
            let mut random = Rng::with_seed(seed * in_flight + number);
            for _ in 0..reads / in_flight {
                assert_eq!(read(&key(zipf.draw(&mut random))).await?, VALUE.len());
                if write_every.is_some_and(|every| random.u64(..every) == 0) {
                    set(&mut writer.clone(), zipf.draw(&mut random)).await?;
                }
            }
            Result::Ok(reads / in_flight)
        };
        let start = Instant::now();
        let done: u64 = try_join_all((0..in_flight).map(reader)).await?.iter().sum();
        Ok(done as f64 / start.elapsed().as_secs_f64())
    }

    async fn read_rates(&self) -> Result<()> {
        println!(
            "| reads in flight | writes for each read | plain `GET`, reads/s | near cache, reads/s | ratio | reads kept off the server |"
        );
        println!("|--:|--:|--:|--:|--:|--:|");
        let plain = self.plain().await?;
        let plain_read = async |key: &[u8]| {
            let value: Vec<u8> = cmd("GET").arg(key).query_async(&mut plain.clone()).await?;
            Ok(value.len())
        };
        for case @ (in_flight, write_every) in CASES {
            let reads = self.scale.reads * in_flight.min(10) / in_flight * in_flight;
            let plain_rate = self.drive(case, (reads, 1), plain_read).await?;

            let local = Cache::new(self.scale.keys as usize * LOCAL_BYTES_A_KEY)?;
            let near = self.near(local).await?;
            let near_read = async |key: &[u8]| Ok(near.get(key).await?.map_or(0, |v| v.len()));
            self.drive((64, write_every), (self.scale.warm_up, 2), near_read)
                .await?;
            let before = self.server.gets();
            let near_rate = self.drive(case, (reads, 1), near_read).await?;
            let kept = 100.0 * (1.0 - (self.server.gets() - before) as f64 / reads as f64);

            let writes = write_every.map_or(0.0, |every| 1.0 / every as f64);
            let ratio = near_rate / plain_rate;
            println!(
                "| {in_flight} | {writes} | {plain_rate:.0} | {near_rate:.0} | {ratio:.1}× | {kept:.1}% |"
            );
        }
        Ok(())
    }

    /// Batches of keys that are all missing locally, in rounds that take turns.
    async fn batch_cost(&self) -> Result<()> {
        const BATCH: u64 = 100;
        const ROUNDS: u64 = 9;
        let near = self.near(Cache::new(16 << 20)?).await?;
        let (plain, mut tracked) = (self.plain().await?, self.plain().await?);
        cmd("CLIENT")
            .arg("TRACKING")
            .arg("ON")
            .exec_async(&mut tracked)
            .await?;
        let mut ways = [
            ("`get_many`", None, &[][..]),
            ("plain pipeline of `GET`", Some(plain.clone()), &["GET"]),
            ("with `PTTL`", Some(plain), &["GET", "PTTL"]),
            ("with `PTTL` and tracking", Some(tracked), &["GET", "PTTL"]),
        ];
        let batches = self.scale.keys / BATCH / ROUNDS / ways.len() as u64;
        let (mut times, mut ranks) = (vec![Vec::new(); ways.len()], 0..self.scale.keys);
        for _ in 0..ROUNDS {
            for ((_, connection, names), times) in ways.iter_mut().zip(&mut times) {
                let start = Instant::now();
                for _ in 0..batches {
                    let keys: Vec<_> = ranks.by_ref().take(BATCH as usize).map(key).collect();
                    let Some(connection) = connection else {
                        assert!(!near.get_many(&keys).await?.contains(&None));
                        continue;
                    };
                    let mut request = pipe();
                    for key in &keys {
                        names.iter().for_each(|name| _ = request.cmd(name).arg(key));
                    }
                    let replies: Vec<redis::Value> = request.query_async(connection).await?;
                    assert_eq!(replies.len(), names.len() * keys.len());
                }
                times.push(start.elapsed().as_secs_f64() * 1e6 / batches as f64);
            }
        }
        assert_eq!(near.local().stats().hits, 0);
        times.iter_mut().for_each(|it| it.sort_by(f64::total_cmp));
        let median = |times: &Vec<f64>| times[times.len() / 2];
        println!("| 100 keys, all missing locally | time | `get_many` takes |\n|---|--:|--:|");
        for ((name, ..), time) in ways.iter().zip(times.iter().map(median)) {
            println!(
                "| {name} | {time:.0} µs | {:.2}× |",
                median(&times[0]) / time
            );
        }
        println!();
        Ok(())
    }

    async fn hit_cost(&self) -> Result<()> {
        const HOT_KEYS: u64 = 1000;
        let near = self.near(Cache::new(16 << 20)?).await?;
        for rank in 0..HOT_KEYS {
            near.get(key(rank)).await?;
        }
        let hits = 100 * self.scale.reads;
        let keys = || (0..hits).map(|count| key(count % HOT_KEYS));
        let each = |start: Instant| start.elapsed().as_nanos() as f64 / hits as f64;

        let start = Instant::now();
        for key in keys() {
            black_box(near.get(key).await?);
        }
        let (through, start) = (each(start), Instant::now());
        for key in keys() {
            black_box(near.local().get(key));
        }
        let direct = each(start);
        assert_eq!(near.local().stats().misses, HOT_KEYS);
        println!("\n| a local hit | time |\n|---|--:|");
        println!("| `NearCache::get` | {through:.0} ns |\n| `Cache::get` | {direct:.0} ns |");
        Ok(())
    }

    /// From just before another client sends `SET` until the local copy has gone.
    async fn invalidation_delay(&self) -> Result<()> {
        let (sender, mut removals) = mpsc::unbounded_channel();
        let local =
            Cache::builder(1 << 20).on_removal(move |_, _, _| _ = sender.send(Instant::now()));
        let (near, mut writer) = (self.near(local.build()?).await?, self.plain().await?);
        let (mut delays, mut replies) = (Vec::new(), Vec::new());
        for _ in 0..self.scale.delays {
            near.get(key(0)).await?;
            let start = Instant::now();
            set(&mut writer, 0).await?;
            replies.push(start.elapsed());
            delays.push(removals.recv().await.ok_or("the listener has gone")? - start);
        }
        println!(
            "\n| from sending a write | median | 99th percentile | longest |\n|---|--:|--:|--:|"
        );
        print_spread("until another instance has dropped its copy", delays);
        print_spread("until the writer has its reply", replies);
        Ok(())
    }
}

async fn set(connection: &mut MultiplexedConnection, rank: u64) -> Result<()> {
    Ok(cmd("SET")
        .arg(&key(rank))
        .arg(&VALUE)
        .exec_async(connection)
        .await?)
}

fn print_spread(name: &str, mut times: Vec<Duration>) {
    times.sort_unstable();
    let [median, high, longest] =
        [50, 99, 100].map(|percent| times[(times.len() - 1) * percent / 100].as_micros());
    println!("| {name} | {median} µs | {high} µs | {longest} µs |");
}
