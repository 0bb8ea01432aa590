//! Clients that race with each other and with faults end up agreeing with the server.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use futures_util::FutureExt;
use ringbin::redis::NearCache;

use crate::redis_server::{Cluster, Server, wait_until};
use crate::support::*;

const KEYS: usize = 12;
const ROUNDS: u64 = 6;

fn key(number: usize) -> String {
    format!("{{{}}}{number}", SPREAD[number % SPREAD.len()])
}

/// Reads and writes shared keys at random, and checks its own writes to a key of its own.
async fn client(near: NearCache, seed: u64, stop: Arc<AtomicBool>) {
    let (mut random, own) = (fastrand::Rng::with_seed(seed), format!("own:{seed}"));
    for step in (0..).take_while(|&step| step < 200 || !stop.load(SeqCst)) {
        let (key, value) = (key(random.usize(..KEYS)), format!("{seed}:{step}"));
        // Calls may fail, since connections are being killed.
        match random.u8(..20) {
            0..3 => drop(near.insert(key, value).await),
            3 => drop(near.insert_with_ttl(key, value, HOUR).await),
            4 => drop(near.remove(key).await),
            5 => drop(near.insert(key, value).now_or_never()),
            6 => drop(near.get(key).now_or_never()),
            7 if near.insert(&own, &value).await.is_ok() => {
                // A flush may come between, but an earlier value may not.
                if let Ok(Some(read)) = near.get(&own).await {
                    assert_eq!(read, value);
                }
            }
            _ => drop(near.get(key).await),
        }
    }
}

/// Races two clients on each near cache, round after round, with a disturbance in each.
fn race(nears: &[NearCache], disturb: impl Fn(u64), truth: impl Fn(&str) -> Option<Vec<u8>>) {
    for round in 0..ROUNDS {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |(near, seed): (&NearCache, u64)| {
            RUNTIME.spawn(client(near.clone(), seed, Arc::clone(&stop)))
        };
        let seeded = nears.iter().chain(nears).zip(100 * round..);
        let clients: Vec<_> = seeded.map(start).collect();
        disturb(round);
        stop.store(true, SeqCst);
        clients
            .into_iter()
            .for_each(|client| block(client).unwrap());
        for (near, key) in nears
            .iter()
            .flat_map(|near| (0..KEYS).map(move |n| (near, key(n))))
        {
            let agrees = |read: Option<Bytes>| read.map(Vec::from) == truth(&key);
            wait_until(|| block(near.get(&key)).is_ok_and(agrees));
        }
    }
    assert!(nears.iter().all(|near| near.local().stats().hits > 0));
}

#[test]
#[ignore = "needs redis-server"]
fn every_near_cache_ends_up_agreeing_with_the_server() {
    let server = Server::start("");
    let disturb = |round| {
        for step in 0..20 {
            server.run(&format!(
                "MSET {} {step} {} {step}",
                key(step % KEYS),
                key(0)
            ));
        }
        server.run(["PING", "CLIENT KILL TYPE normal", "FLUSHALL"][round as usize % 3]);
    };
    let nears = [(); 3].map(|()| connect(&server));
    race(&nears, disturb, |key| server.ask(&format!("GET {key}")));
}

#[test]
#[ignore = "needs redis-server"]
fn every_near_cache_ends_up_agreeing_with_the_cluster() {
    let cluster = Cluster::start("");
    let disturb = |round| match round {
        1 => cluster.begin_move("b", 0, 1).finish(),
        2 | 4 => cluster.nodes[1].run("CLIENT KILL TYPE normal"),
        3 => cluster.begin_move("a", 2, 1).finish(),
        _ => {}
    };
    let truth = |key: &str| {
        let mut owners = cluster
            .nodes
            .iter()
            .map(|node| node.try_run(&format!("GET {key}")));
        owners.find_map(Result::ok).unwrap()
    };
    let builder = || patient(local()).heartbeat(HEARTBEAT);
    let nears = [(); 3].map(|()| connect_cluster(&cluster, builder()).unwrap());
    race(&nears, disturb, truth);
}
