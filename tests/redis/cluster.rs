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

fn watchful() -> Builder {
    patient(local()).heartbeat(HEARTBEAT)
}

#[test]
#[ignore = "needs redis-server"]
fn every_node_is_tracked_and_again_after_its_connection_is_killed() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, patient(local())).unwrap();
    for node in &cluster.nodes {
        assert_coherent(&near, &spread(&cluster));
        node.run("CLIENT KILL TYPE normal");
        wait_until(|| near.local().is_empty());
    }
    assert_coherent(&near, &spread(&cluster));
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
    let needed = "+get +pttl +set +del +ping +multi +exec +asking +client|tracking +client|id \
                  +cluster|slots +cluster|myid +cluster|info";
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
    moving.finish();
    change_to("after");
    assert_coherent(&near, &[("b", &cluster.nodes[1])]);
}

/// The slot is empty, so no server sends a message: only the heartbeat can notice.
#[test]
#[ignore = "needs redis-server"]
fn a_change_to_the_map_of_slots_drops_the_copies() {
    let cluster = Cluster::start("");
    let near = connect_cluster(&cluster, watchful()).unwrap();
    assert_coherent(&near, &spread(&cluster)[2..]);
    cluster.begin_move("b", 0, 1).finish();
    wait_until(|| near.local().is_empty());
}

#[test]
#[ignore = "needs redis-server"]
fn a_lost_node_fails_only_its_own_keys_until_it_is_back() {
    let mut cluster = Cluster::start("cluster-require-full-coverage no");
    let near = eventually(|| connect_cluster(&cluster, hasty()));
    assert_coherent(&near, &spread(&cluster));
    // The only one that the near cache was told of.
    cluster.nodes[0].stop();
    wait_until(|| near.local().is_empty());
    let kind = block(near.get("b")).unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::Unavailable | ErrorKind::TimedOut));
    assert_coherent(&near, &spread(&cluster)[1..]);
    cluster.nodes[0].restart();
    assert_coherent(&near, &spread(&cluster));
}

#[test]
#[ignore = "needs redis-server"]
fn a_paused_node_is_noticed_and_the_others_are_cached_again() {
    let cluster = Cluster::start("");
    let near = eventually(|| connect_cluster(&cluster, hasty()));
    assert_coherent(&near, &spread(&cluster));
    cluster.nodes[2].pause();
    wait_until(|| near.local().is_empty());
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
