//! A cluster whose slots move and whose nodes fail.

use ringbin::redis::{Builder, ErrorKind, NearCache};

use crate::redis_server::{Cluster, Server, wait_until};
use crate::support::*;

/// Shows that each of `nodes` is written to, cached from, and tracked.
#[track_caller]
fn assert_coherent(near: &NearCache, nodes: &[(&str, &Server)]) {
    for &(key, node) in nodes {
        eventually(|| block(near.insert(key, "ours")));
        warm(near, key, "ours");
        node.run(&format!("SET {key} theirs"));
        warm(near, key, "theirs");
    }
}

fn spread(cluster: &Cluster) -> Vec<(&str, &Server)> {
    SPREAD.into_iter().zip(&cluster.nodes).collect()
}

/// Waits for the copy of one of the spread keys to go, and shows that the others stay.
#[track_caller]
fn await_loss_of(near: &NearCache, key: &str) {
    wait_until(|| !near.local().contains_key(key));
    assert_eq!(near.local().len(), SPREAD.len() - 1);
}

fn watchful() -> Builder {
    patient(local()).heartbeat(HEARTBEAT)
}

#[test]
#[ignore = "needs redis-server"]
fn every_node_is_tracked_and_again_after_its_connection_is_killed() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    for (key, node) in spread(&cluster) {
        assert_coherent(&near, &spread(&cluster));
        node.run("CLIENT KILL TYPE normal");
        await_loss_of(&near, key);
    }
    assert_coherent(&near, &spread(&cluster));
    assert_eq!((near.stats().flushes, near.stats().reconnections), (3, 3));
    let [first, second, _] = &cluster.nodes[..] else {
        unreachable!()
    };
    second.run("FLUSHALL");
    wait_until(|| get(&near, "c").is_none());

    first.run("LPUSH {b}list item");
    assert_fails(
        block(near.get("{b}list")),
        ErrorKind::WrongType,
        "not a string",
    );
    assert_fails(
        block(connect(first).get("a")),
        ErrorKind::Config,
        "connect_cluster",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn heartbeats_leave_a_healthy_clusters_copies_alone() {
    let needed = "+get +pttl +set +del +client|tracking +asking +cluster|slots +cluster|info";
    let cluster = Cluster::start(&format!("user app on >{PASSWORD} ~* {needed}"));
    let node = &cluster.nodes[0];
    let url = node.url_as(&format!("app:{PASSWORD}@"));
    let near = block(watchful().connect_cluster(&[&url])).unwrap();
    assert_coherent(&near, &spread(&cluster));
    // Redis 6 counts all the subcommands together.
    let probes = || {
        let calls = node.info("cmdstat_cluster|info:calls=");
        let calls = calls.or_else(|| node.info("cmdstat_cluster:calls="));
        calls.unwrap().parse::<u64>().unwrap()
    };
    let before = probes();
    wait_until(|| probes() > before + 10);
    assert_eq!(near.local().len(), 3);
}

#[test]
#[ignore = "needs redis-server"]
fn reads_and_writes_follow_a_slot_while_it_moves() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, watchful()).unwrap();
    let other = connect_cluster(&cluster, watchful()).unwrap();
    let keys = ["{b}early", "{b}late"];
    let change_to = |value| {
        for key in keys {
            block(other.insert(key, value)).unwrap();
            warm(&near, key, value);
        }
    };
    change_to("before");
    let moving = cluster.begin_move("b", 0, 1);
    moving.carry(keys[0]);
    change_to("during");
    assert_eq!(get(&near, "{b}absent"), None);
    // A copy from the importing node lasts for a heartbeat, and goes without a sweep.
    wait_until(|| !near.local().contains_key(keys[0]));
    assert_eq!(near.stats().flushes, 0);
    moving.finish();
    change_to("after");
    assert_coherent(&near, &[("b", &cluster.nodes[1])]);
}

/// The key is left behind, so no server sends a message: only the heartbeat can notice.
#[test]
#[ignore = "needs redis-server"]
fn a_slot_that_is_taken_by_force_loses_its_copies_and_no_other_does() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, watchful()).unwrap();
    assert_coherent(&near, &spread(&cluster));
    let [old, new, _] = &cluster.nodes[..] else {
        unreachable!()
    };
    let slot: u16 = old.ask("CLUSTER KEYSLOT b");
    new.run("CLUSTER BUMPEPOCH");
    new.run(&format!("CLUSTER SETSLOT {slot} NODE {}", new.id()));
    wait_until(|| !near.local().contains_key("b") && get(&near, "b").is_none());
    assert!(near.local().contains_key("a"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_lost_node_fails_only_its_own_keys_until_it_is_back() {
    let mut cluster = Cluster::start("cluster-require-full-coverage no");
    let near = eventually(|| connect_cluster(&cluster, hasty()));
    assert_coherent(&near, &spread(&cluster));
    // The only one that the near cache was told of.
    cluster.nodes[0].stop();
    wait_until(|| !near.local().contains_key("b"));
    let kind = block(near.get("b")).unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::Unavailable | ErrorKind::TimedOut));
    assert_coherent(&near, &spread(&cluster)[1..]);
    cluster.nodes[0].restart();
    assert_coherent(&near, &spread(&cluster));
}

#[test]
#[ignore = "needs redis-server"]
fn a_paused_node_is_noticed_and_used_again_once_it_is_back() {
    let cluster = Cluster::start("");
    let near = eventually(|| connect_cluster(&cluster, hasty()));
    assert_coherent(&near, &spread(&cluster));
    cluster.nodes[2].pause();
    wait_until(|| !near.local().contains_key("a"));
    assert!(block(near.get("a")).is_err());
    assert_coherent(&near, &spread(&cluster)[..2]);
    cluster.nodes[2].resume();
    assert_coherent(&near, &spread(&cluster));
}

#[test]
#[ignore = "needs redis-server"]
fn a_failover_is_followed_whether_the_old_primary_lives_or_not() {
    let mut cluster = Cluster::start("");
    cluster.add_replica_of(0);
    let near = connect_cluster(&cluster, watchful()).unwrap();
    let promote = |node: &Server| {
        node.run("CLUSTER FAILOVER TAKEOVER");
        wait_until(|| node.try_run::<()>("SET b promoted").is_ok());
        warm(&near, "b", "promoted");
        assert_coherent(&near, &[("b", node)]);
    };
    assert_coherent(&near, &spread(&cluster));
    promote(&cluster.nodes[3]);
    wait_until(|| cluster.nodes[0].info("master_link_status:").as_deref() == Some("up"));
    cluster.nodes[3].stop();
    promote(&cluster.nodes[0]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_batch_asks_each_node_for_its_own_keys_and_follows_a_move() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    let keys: Vec<_> = (0..60)
        .map(|n| format!("{{{}}}{n}", SPREAD[n % 3]))
        .collect();
    keys.iter()
        .for_each(|key| block(near.insert(key, key)).unwrap());
    let expected: Vec<_> = keys.iter().map(|key| Some(key.clone().into())).collect();
    assert_eq!(block(near.get_many(&keys)).unwrap(), expected);
    assert!(cluster.nodes.iter().all(|node| node.gets() == 20));

    let moving = cluster.begin_move("b", 0, 1);
    keys.iter().step_by(6).for_each(|key| moving.carry(key));
    near.local().clear();
    assert_eq!(block(near.get_many(&keys)).unwrap(), expected);
    moving.finish();
    near.local().clear();
    assert_eq!(block(near.get_many(&keys)).unwrap(), expected);
}

#[test]
#[ignore = "needs redis-server"]
fn a_batch_makes_one_round_trip_to_each_node_that_has_a_missing_key() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    for key in SPREAD {
        block(near.insert(key, key)).unwrap();
        warm(&near, key, key);
    }
    let missing = (0..200).map(|n| format!("{{{}}}{n}", SPREAD[n % 2]));
    let keys: Vec<_> = missing.chain(SPREAD.map(String::from)).collect();
    let counts = |node: &Server| {
        let reads = node.info("total_reads_processed:").unwrap();
        (node.gets(), reads.parse::<u64>().unwrap())
    };
    let before: Vec<_> = cluster.nodes.iter().map(counts).collect();
    block(near.get_many(&keys)).unwrap();
    for ((node, before), asked) in cluster.nodes.iter().zip(before).zip([100, 100, 0]) {
        let (gets, reads) = counts(node);
        assert_eq!(gets - before.0, asked);
        // Each round trip takes the server a read from its socket, and asking for counts a few.
        assert!(reads - before.1 < 15, "{} reads", reads - before.1);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_batch_that_waits_for_a_silent_node_holds_up_no_other_nodes_key() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    SPREAD
        .iter()
        .for_each(|key| block(near.insert(key, key)).unwrap());
    cluster.nodes[1].pause();
    let batcher = near.clone();
    let batch = RUNTIME.spawn(async move { batcher.get_many(&SPREAD).await });
    wait_until(|| near.local().len() == 2);
    assert!(!batch.is_finished());
    cluster.nodes[1].resume();
    assert_eq!(
        block(batch).unwrap().unwrap(),
        SPREAD.map(|key| Some(key.into()))
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_seed_does_not_hold_up_connecting_through_another() {
    let cluster = Cluster::start("");
    cluster.nodes[0].pause();
    let urls = [0, 1].map(|at| cluster.nodes[at].url());
    let near = block(patient(local()).connect_cluster(&[&urls[0], &urls[1]])).unwrap();
    assert_coherent(&near, &spread(&cluster)[1..]);
}

#[test]
#[ignore = "needs redis-server"]
fn another_clusters_node_at_a_known_address_is_not_used() {
    let mut cluster = Cluster::start("cluster-require-full-coverage no");
    let near = connect_cluster(&cluster, watchful()).unwrap();
    assert_coherent(&near, &spread(&cluster));
    let stranger = Server::start("cluster-enabled yes");
    stranger.run("CLUSTER SET-CONFIG-EPOCH 100");
    take_every_slot(&stranger);
    stranger.run("CLUSTER SAVECONFIG");

    // The others are kept from noticing first, and from telling the near cache.
    cluster.nodes[..2].iter().for_each(Server::pause);
    cluster.nodes[2].stop();
    let [from, to] = [&stranger, &cluster.nodes[2]].map(|it| it.folder.path().join("nodes.conf"));
    std::fs::copy(from, to).unwrap();
    cluster.nodes[2].restart();
    wait_until(|| block(near.get("a")).is_err_and(|it| it.to_string().contains("another cluster")));
    cluster.nodes[..2].iter().for_each(Server::resume);
    assert_coherent(&near, &spread(&cluster)[..2]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_is_turned_to_when_the_only_primary_comes_back_blank() {
    let config = "cluster-enabled yes\nrepl-diskless-sync-delay 0";
    let [mut primary, replica] = [(); 2].map(|()| Server::start(config));
    take_every_slot(&primary);
    replica.run(&format!("CLUSTER MEET 127.0.0.1 {}", primary.port));
    wait_until(|| {
        replica
            .try_run::<()>(&format!("CLUSTER REPLICATE {}", primary.id()))
            .is_ok()
    });
    wait_until(|| replica.info("master_link_status:").as_deref() == Some("up"));
    wait_until(|| {
        replica
            .ask::<String>("CLUSTER INFO")
            .contains("cluster_state:ok")
    });
    let near = block(watchful().connect_cluster(&[&primary.url(), &replica.url()])).unwrap();
    assert_coherent(&near, &[("key", &primary)]);
    primary.stop();
    std::fs::remove_file(primary.folder.path().join("nodes.conf")).unwrap();
    primary.restart();
    replica.run("CLUSTER FAILOVER TAKEOVER");
    assert_coherent(&near, &[("key", &replica)]);
}
