//! Calls on a slot that is moving, key by key or all at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringbin::redis::{Builder, NearCache};

use crate::redis_server::{Cluster, wait_until};
use crate::support::*;

const TASKS: usize = 16;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);

/// A key for each task, all in one slot of the first node.
fn keys() -> impl Iterator<Item = String> {
    (0..TASKS).map(|task| format!("{{b}}{task}"))
}

#[test]
#[ignore = "needs redis-server"]
fn no_call_fails_on_keys_that_have_left_a_moving_slots_source() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    cluster.begin_move("b", 0, 1);
    let work = |key: String| {
        let near = near.clone();
        RUNTIME.spawn(async move {
            for version in 0..200 {
                let value = format!("{key} {version}");
                near.insert(&key, &value).await.unwrap();
                assert_eq!(near.get(&key).await.unwrap(), Some(value.into()));
            }
        })
    };
    for task in keys().map(work).collect::<Vec<_>>() {
        block(task).unwrap();
    }
    let held: Vec<_> = cluster.nodes.iter().map(|it| it.keys().len()).collect();
    assert_eq!(held, [0, TASKS, 0]);
}

/// Writes and reads back until `stop`. Gives the values that the key may be left with.
async fn write_through_failures(near: NearCache, key: String, stop: Arc<AtomicBool>) -> Vec<Bytes> {
    let (mut possible, mut version) = (vec![Bytes::from("first")], 0);
    // It ends on an acknowledged write, which leaves no doubt.
    while !stop.load(Relaxed) || possible.len() > 1 {
        version += 1;
        let value = Bytes::from(format!("{key} {version}"));
        match near.insert(&key, &value).await {
            Ok(()) => possible = vec![value],
            Err(error) if error.may_have_written() => possible.push(value),
            Err(_) => {}
        }
        if let Ok(found) = near.get(&key).await {
            let is_right = found.as_ref().is_some_and(|it| possible.contains(it));
            assert!(is_right, "{key} is {found:?}, not one of {possible:?}");
        }
    }
    possible
}

#[test]
#[ignore = "needs redis-server"]
fn no_write_is_lost_or_misplaced_when_a_moving_slots_source_kills_connections() {
    let cluster = Cluster::start("");
    let (source, target) = (&cluster.nodes[0], &cluster.nodes[1]);
    let near = connect_cluster(&cluster, patient(local()).heartbeat(HEARTBEAT)).unwrap();
    keys().for_each(|key| source.run(&format!("SET {key} first")));
    let moving = cluster.begin_move("b", 0, 1);
    keys().step_by(2).for_each(|key| moving.carry(&key));

    let stop = Arc::new(AtomicBool::new(false));
    let work = |key| RUNTIME.spawn(write_through_failures(near.clone(), key, stop.clone()));
    let tasks: Vec<_> = keys().map(work).collect();
    for _ in 0..15 {
        thread::sleep(Duration::from_millis(200));
        source.run("CLIENT KILL TYPE normal");
    }
    stop.store(true, Relaxed);
    wait_until(|| tasks.iter().all(|task| task.is_finished()));

    let held: Vec<_> = cluster.nodes.iter().map(|it| it.keys().len()).collect();
    assert_eq!(held, [TASKS / 2, TASKS / 2, 0]);
    moving.finish();
    for (key, task) in keys().zip(tasks) {
        let last = block(task).unwrap();
        assert_eq!(last, [target.ask::<String>(&format!("GET {key}"))]);
        assert_ne!(last, ["first"]);
    }
}

fn cluster_that_moves_atomically() -> Option<Cluster> {
    let cluster = Cluster::start("repl-diskless-sync-delay 0");
    let can = cluster.can_move_atomically();
    if !can {
        println!("skipped: this server has no atomic slot migration");
    }
    can.then_some(cluster)
}

fn bounded() -> Builder {
    let builder = patient(local()).heartbeat(HEARTBEAT);
    builder.response_timeout(RESPONSE_TIMEOUT)
}

/// No read that begins later than the documented bound from now may miss the change.
#[track_caller]
fn assert_shows_in_time(mut shows: impl FnMut() -> bool) {
    let deadline = Instant::now() + HEARTBEAT + RESPONSE_TIMEOUT;
    wait_until(|| {
        let (is_due, shows) = (Instant::now() > deadline, shows());
        assert!(shows || !is_due, "stale beyond the bound");
        shows
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_slot_that_moves_atomically_is_fresh_within_the_bound_and_other_nodes_stay_cached() {
    let Some(cluster) = cluster_that_moves_atomically() else {
        return;
    };
    let near = connect_cluster(&cluster, bounded()).unwrap();
    for key in ["a", "b"] {
        block(near.insert(key, "old")).unwrap();
        warm(&near, key, "old");
    }
    cluster.move_atomically("b", 0, 1);
    for value in ["new", "newer"] {
        cluster.nodes[1].run(&format!("SET b {value}"));
        assert_shows_in_time(|| get(&near, "b").unwrap() == value);
        warm(&near, "b", value);
    }
    assert!(near.local().contains_key("a"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_key_deleted_while_its_slot_was_away_is_gone_within_the_bound() {
    let Some(cluster) = cluster_that_moves_atomically() else {
        return;
    };
    // It runs only within `block_on`, so no heartbeat sees the slot while it is away.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().unwrap();
    let near = runtime.block_on(bounded().connect_cluster(&[&cluster.nodes[0].url()]));
    let near = near.unwrap();
    let read = || {
        runtime.block_on(async {
            tokio::time::sleep(Duration::from_millis(1)).await;
            near.get("b").await.unwrap()
        })
    };
    cluster.nodes[0].run("SET b old");
    wait_until(|| read().is_some() && near.local().contains_key("b"));

    cluster.move_atomically("b", 0, 1);
    cluster.nodes[1].run("DEL b");
    cluster.move_atomically("b", 1, 0);
    assert_shows_in_time(|| read().is_none());
}
