//! Nodes that are dead, silent, full, unable to save, restricted, or faulty.

use std::time::Duration;
use std::{fs, thread};

use ringbin::redis::{Builder, Error, ErrorKind, NearCache};

use crate::redis_server::{Cluster, Server, wait_until};
use crate::support::*;

fn beating() -> Builder {
    patient(local()).heartbeat(HEARTBEAT)
}

fn fill(near: &NearCache, keys: &[&str]) {
    for key in keys {
        block(near.insert(key, "value")).unwrap();
        warm(near, key, "value");
    }
}

/// Reads nothing, which would bring back a copy that was dropped.
#[track_caller]
fn assert_stay_cached(near: &NearCache, keys: &[&str]) {
    thread::sleep(5 * HEARTBEAT);
    for key in keys {
        assert!(near.local().contains_key(key), "{key} was dropped");
    }
}

#[track_caller]
fn assert_names(error: &Error, kind: ErrorKind, node: &Server, command: &str) {
    let message = error.to_string();
    let names_both = message.contains(&node.address()) && message.contains(command);
    assert!(error.kind() == kind && names_both, "{command}: {error:?}");
    assert!(!error.may_have_written(), "{error:?}");
}

/// Early releases of Redis 6.2 put the invalidation for such a key inside any array that they are
/// replying with, which shifts the replies that follow.
#[test]
#[ignore = "needs redis-server"]
fn hot_keys_that_expire_as_they_are_read_never_give_another_keys_value() {
    // With few sweeps, it is a read that finds a key expired.
    let cluster = Cluster::start("hz 1");
    let near = connect_cluster(&cluster, beating()).unwrap();
    let read = |seed| {
        let (near, mut random) = (near.clone(), fastrand::Rng::with_seed(seed));
        RUNTIME.spawn(async move {
            let mut absences = 0;
            while absences < 200 {
                let key = format!("key{}", random.u8(..64));
                match near.get(&key).await.unwrap() {
                    Some(value) => assert_eq!(value, key),
                    None => {
                        absences += 1;
                        let ttl = Duration::from_millis(random.u64(1..20));
                        near.insert_with_ttl(&key, &key, ttl).await.unwrap();
                    }
                }
            }
        })
    };
    let readers: Vec<_> = (0..32).map(read).collect();
    wait_until(|| readers.iter().all(|reader| reader.is_finished()));
    readers.into_iter().for_each(|it| block(it).unwrap());
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_is_out_of_memory_is_read_and_cached() {
    let cluster = Cluster::start("maxmemory-policy noeviction");
    let (near, full) = (connect_cluster(&cluster, beating()), &cluster.nodes[1]);
    let near = near.unwrap();
    full.run("SET c value");
    full.run("CONFIG SET maxmemory 1");
    assert_eq!(get(&near, "c").unwrap(), "value");
    assert_eq!(get(&near, "{c}absent"), None);
    assert_stay_cached(&near, &["c"]);
    let error = block(near.insert("c", "more")).unwrap_err();
    assert_names(&error, ErrorKind::Refused, full, "SET");
}

#[test]
#[ignore = "needs redis-server"]
fn a_dead_primarys_keys_are_unavailable_and_the_others_stay_cached() {
    let mut cluster = Cluster::start("");
    let near = connect_cluster(&cluster, beating()).unwrap();
    fill(&near, &SPREAD);
    cluster.nodes[1].stop();
    wait_until(|| !near.local().contains_key("c"));
    for (command, error) in [
        ("GET", block(near.get("c")).unwrap_err()),
        ("SET", block(near.insert("c", "")).unwrap_err()),
        ("DEL", block(near.remove("c")).unwrap_err()),
    ] {
        assert_names(&error, ErrorKind::Unavailable, &cluster.nodes[1], command);
    }
    assert_stay_cached(&near, &["a", "b"]);
}

/// Pauses the first primary or its replica. No call to the other two primaries may fail.
fn assert_silence_harms_no_other(cluster: &Cluster, seed: usize, silent: usize) {
    // Connecting is far more patient than a call, so a call that waits for it fails.
    let builder = beating().response_timeout(Duration::from_secs(2));
    let near = block(builder.connect_cluster(&[&cluster.nodes[seed].url()])).unwrap();
    let serve = |value: &str| {
        for key in ["{a}busy", "{c}busy"] {
            block(near.insert(key, value)).unwrap();
            wait_until(|| get(&near, key).unwrap() == value && near.local().contains_key(key));
        }
    };
    fill(&near, &SPREAD);
    cluster.nodes[silent].pause();
    wait_until(|| {
        serve("before it is given up");
        silent != 0 || !near.local().contains_key("b")
    });
    assert_stay_cached(&near, &["a", "c"]);
    serve("after it is given up");
    // The map must be brought up to date without the silent node.
    cluster.begin_move("c", 1, 2).finish();
    for round in 0..5 {
        serve(&format!("after a move {round}"));
        thread::sleep(HEARTBEAT);
    }
    cluster.nodes[silent].resume();
    warm(&near, "b", "value");
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_primary_harms_only_its_own_keys() {
    assert_silence_harms_no_other(&Cluster::start(""), 1, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_seed_harms_only_its_own_keys() {
    assert_silence_harms_no_other(&Cluster::start(""), 0, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_replica_harms_no_keys_even_as_the_only_seed() {
    let mut cluster = Cluster::start("");
    cluster.add_replica_of(0);
    // Later servers list a replica only once it has had a write.
    cluster.nodes[0].run("SET b value");
    let replica = cluster.nodes[3].id();
    for node in &cluster.nodes {
        wait_until(|| {
            format!("{:?}", node.ask::<redis::Value>("CLUSTER SLOTS")).contains(&replica)
        });
    }
    assert_silence_harms_no_other(&cluster, 3, 3);
}

#[test]
#[ignore = "needs redis-server"]
fn a_user_with_only_the_listed_commands_is_served_and_stays_cached() {
    let server = Server::start(&user("app", &NEEDED[..5]));
    let cluster = Cluster::start(&user("app", &NEEDED));
    cluster.begin_move("b", 0, 1);
    let single = block(beating().connect(&url_as("app", &server)));
    let clustered = block(beating().connect_cluster(&[&url_as("app", &cluster.nodes[0])]));
    for near in [single.unwrap(), clustered.unwrap()] {
        fill(&near, &SPREAD);
        // A copy from a node that does not own its slot yet need not be kept.
        assert_stay_cached(&near, &["a", "c"]);
        assert!(block(near.remove("b")).unwrap());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_user_who_lacks_a_listed_command_is_denied_by_its_name() {
    let lacking = |at| {
        let mut permissions = NEEDED.to_vec();
        permissions.remove(at);
        user(&format!("user{at}"), &permissions)
    };
    let cluster = Cluster::start(&(0..NEEDED.len()).map(lacking).collect::<String>());
    // So that the second node refuses whatever is refused, `ASKING` included.
    let node = &cluster.nodes[1];
    cluster.begin_move("b", 0, 1);
    for (at, permission) in NEEDED.iter().enumerate() {
        let url = url_as(&format!("user{at}"), node);
        let outcome = block(async {
            let near = beating().connect_cluster(&[&url]).await?;
            near.insert("c", "value").await?;
            near.get("c").await?;
            near.remove("c").await?;
            near.insert("b", "value").await
        });
        let command = permission[1..].replace('|', " ").to_uppercase();
        let error = outcome.expect_err(&command);
        assert_names(&error, ErrorKind::Denied, node, &command);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_that_cannot_save_is_read_and_stays_cached() {
    let (server, cluster) = (Server::start("save 3600 1"), Cluster::start("save 3600 1"));
    let single = block(beating().connect(&server.url())).unwrap();
    let clustered = connect_cluster(&cluster, beating()).unwrap();
    for (near, server) in [(single, &server), (clustered, &cluster.nodes[0])] {
        fill(&near, &["b"]);
        server.run("SET {b}unread value");
        // No file can be renamed onto a folder, even by root.
        fs::create_dir(server.folder.path().join("dump.rdb")).unwrap();
        server.run("BGSAVE");
        wait_until(|| server.info("rdb_last_bgsave_status:").unwrap() == "err");
        assert_eq!(get(&near, "{b}unread").unwrap(), "value");
        assert_stay_cached(&near, &["b", "{b}unread"]);
        let error = block(near.insert("b", "more")).unwrap_err();
        assert_names(&error, ErrorKind::Refused, server, "SET");
    }
}
