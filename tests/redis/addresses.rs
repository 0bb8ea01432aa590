//! Nodes that move, and so disagree about each other's addresses.

use std::thread;
use std::time::{Duration, Instant};

use ringbin::redis::NearCache;

use crate::redis_server::{Cluster, Server, new_address, wait_until};
use crate::support::*;

/// The second may not ask a node for its id.
const USERS: [&str; 2] = ["all", "app"];

fn users() -> String {
    user(USERS[0], &["+@all"]) + &user(USERS[1], &NEEDED)
}

fn connect_as(name: &str, seed: &Server) -> NearCache {
    let builder = patient(local()).heartbeat(HEARTBEAT);
    block(builder.connect_cluster(&[&url_as(name, seed)])).unwrap()
}

/// Shows that for several heartbeats no call fails and no copy is dropped, and that changes show.
#[track_caller]
fn assert_settles(near: &NearCache, owners: &[(&str, &Server)]) {
    for &(key, owner) in owners {
        owner.run(&format!("SET {key} kept"));
        warm(near, key, "kept");
    }
    // A heartbeat from before the cluster was well may still drop copies, but not for ever.
    wait_until(|| {
        let flushes = near.stats().flushes;
        owners.iter().for_each(|(key, _)| warm(near, key, "kept"));
        let end = Instant::now() + 5 * HEARTBEAT;
        while Instant::now() < end {
            for (key, _) in owners {
                assert_eq!(get(near, &format!("{{{key}}}absent")), None);
                block(near.insert(format!("{{{key}}}written"), "")).unwrap();
            }
            thread::sleep(Duration::from_millis(5));
        }
        near.stats().flushes == flushes
    });
    for &(key, owner) in owners {
        assert!(near.local().contains_key(key));
        owner.run(&format!("SET {key} changed"));
        warm(near, key, "changed");
    }
}

fn spread(cluster: &Cluster) -> Vec<(&str, &Server)> {
    SPREAD.into_iter().zip(&cluster.nodes).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_primary_that_restarts_on_a_new_address_is_followed() {
    let mut cluster = Cluster::start(&users());
    let earlier = USERS.map(|name| connect_as(name, &cluster.nodes[0]));
    cluster.move_node(0, &new_address());
    // Their first view is that of the node that is wrong about itself.
    let later = USERS.map(|name| connect_as(name, &cluster.nodes[0]));
    for near in earlier.iter().chain(&later) {
        assert_settles(near, &spread(&cluster));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_primary_that_takes_anothers_old_address_gets_only_its_own_keys() {
    let mut cluster = Cluster::start(&users());
    let caches = USERS.map(|name| connect_as(name, &cluster.nodes[0]));
    let vacated = cluster.nodes[0].address();
    cluster.move_node(0, &new_address());
    cluster.move_node(1, &vacated);
    for near in &caches {
        assert_settles(near, &spread(&cluster));
    }
    let redirects = || -> Vec<_> {
        let count = |node: &Server| node.info("errorstat_MOVED:count=");
        cluster.nodes.iter().map(count).collect()
    };
    let before = redirects();
    for near in &caches {
        assert_settles(near, &spread(&cluster));
    }
    assert_eq!(redirects(), before);
}

#[test]
#[ignore = "needs redis-server"]
fn a_lone_primary_is_used_where_it_answers_and_the_address_that_it_names_is_left_alone() {
    let node = Server::start(&format!("cluster-enabled yes\n{}", users()));
    let other = Server::start("");
    take_every_slot(&node);
    node.run("CONFIG SET cluster-announce-ip 127.0.0.1");
    node.run(&format!("CONFIG SET cluster-announce-port {}", other.port));
    let calls = || other.info("total_connections_received:").unwrap();
    let before: u64 = calls().parse().unwrap();
    for name in USERS {
        assert_settles(&connect_as(name, &node), &[("key", &node)]);
    }
    assert_eq!(calls(), (before + 1).to_string());
}

#[test]
#[ignore = "needs redis-server"]
fn the_only_primary_is_found_again_through_its_replica() {
    let config = format!("repl-diskless-sync-delay 0\n{}", users());
    let mut cluster = Cluster::of(1, &config);
    cluster.add_replica_of(0);
    // Later servers list a replica only once it has had a write.
    cluster.nodes[0].run("SET key value");
    let (primary, replica) = (&cluster.nodes[0], cluster.nodes[1].id());
    wait_until(|| format!("{:?}", primary.ask::<redis::Value>("CLUSTER SLOTS")).contains(&replica));
    let caches = USERS.map(|name| connect_as(name, primary));
    cluster.move_node(0, &new_address());
    for near in &caches {
        assert_settles(near, &[("key", &cluster.nodes[0])]);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_answers_is_kept_when_every_view_and_redirect_misplaces_it() {
    let cluster = Cluster::start(&users());
    let caches = USERS.map(|name| connect_as(name, &cluster.nodes[0]));
    for near in &caches {
        assert_settles(near, &spread(&cluster));
    }
    let (node, other) = (&cluster.nodes[1], Server::start(""));
    let bus: u32 = u32::from(node.port) + 10_000;
    node.run(&format!("CONFIG SET cluster-announce-bus-port {bus}"));
    node.run(&format!("CONFIG SET cluster-announce-port {}", other.port));
    for peer in [&cluster.nodes[0], &cluster.nodes[2]] {
        let wrong = format!("{}@", other.address());
        wait_until(|| peer.ask::<String>("CLUSTER NODES").contains(&wrong));
    }
    node.run("CLIENT KILL TYPE normal");
    for near in &caches {
        assert_settles(near, &spread(&cluster));
    }
    cluster.begin_move("b", 0, 1);
    for near in &caches {
        block(near.insert("{b}asked", "value")).unwrap();
    }
    assert!(node.keys().contains(&"{b}asked".into()));
}

#[test]
#[ignore = "needs redis-server"]
fn a_user_who_may_not_ask_for_a_nodes_id_does_not_ask_with_every_heartbeat() {
    let cluster = Cluster::of(1, &users());
    let node = &cluster.nodes[0];
    let near = connect_as(USERS[1], node);
    let denials = || node.info("errorstat_NOPERM:count=").unwrap();
    let on_connecting = denials();
    assert_settles(&near, &[("key", node)]);
    assert_eq!(denials(), on_connecting);
}
