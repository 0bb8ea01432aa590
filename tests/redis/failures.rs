//! Connections, servers and runtimes that stall or end.

use ringbin::redis::{Error, ErrorKind, NearCache};

use crate::redis_server::{Cluster, Server, wait_until};
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn a_killed_connection_drops_the_copies_and_the_next_tracks_again() {
    let server = Server::start("");
    let near = connect(&server);
    for round in 0..3 {
        for value in [format!("{round}"), format!("{round}-again")] {
            server.run(&format!("SET key {value}"));
            warm(&near, "key", &value);
        }
        server.run("CLIENT KILL TYPE normal");
        assert_eq!(
            get(&near, "absent"),
            None,
            "a read tries the next connection"
        );
        wait_until(|| near.local().is_empty());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_paused_server_is_noticed_with_no_call_being_made() {
    let server = Server::start("");
    let near = eventually(|| block(hasty().connect(&server.url())));
    server.run("SET key old");
    warm(&near, "key", "old");
    server.pause();
    wait_until(|| near.local().is_empty());
    assert_fails(block(near.get("key")), ErrorKind::TimedOut, "timeout");
    assert_fails(
        block(near.insert("other", "")),
        ErrorKind::TimedOut,
        "timeout",
    );
    assert_fails(
        block(hasty().connect(&server.url())),
        ErrorKind::TimedOut,
        "timeout",
    );
    server.resume();
    for value in ["new", "newer"] {
        server.run(&format!("SET key {value}"));
        warm(&near, "key", value);
    }
}

/// Were each to take its own turn at timing out, they would need longer than `PATIENCE`.
#[test]
#[ignore = "needs redis-server"]
fn callers_that_share_a_request_time_out_together() {
    let server = Server::start("");
    let near = eventually(|| block(hasty().heartbeat(HOUR).connect(&server.url())));
    server.pause();
    let read = |near: NearCache| RUNTIME.spawn(async move { near.get("key").await });
    let reads: Vec<_> = (0..200).map(|_| read(near.clone())).collect();
    wait_until(|| reads.iter().all(|read| read.is_finished()));
    for read in reads {
        assert_fails(block(read).unwrap(), ErrorKind::TimedOut, "timeout");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn calls_fail_while_the_server_is_down_and_work_after_a_restart() {
    let mut server = Server::start("");
    let near = connect(&server);
    server.run("SET key old");
    warm(&near, "key", "old");
    server.stop();
    wait_until(|| near.local().is_empty());
    assert_fails(block(near.get("key")), ErrorKind::Unavailable, "is up");
    assert_fails(block(near.remove("key")), ErrorKind::Unavailable, "is up");
    server.restart();
    assert_eq!(eventually(|| block(near.get("key"))), None);
    for value in ["new", "newer"] {
        server.run(&format!("SET key {value}"));
        warm(&near, "key", value);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_demoted_primary_passes_on_changes_and_refuses_writes() {
    let servers = [(); 2].map(|()| Server::start("repl-diskless-sync-delay 0"));
    let [old, new] = &servers;
    let near = connect(old);
    old.run("SET key old");
    warm(&near, "key", "old");
    new.run("SET key new");
    old.run(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    warm(&near, "key", "new");
    assert_fails(
        block(near.insert("other", "")),
        ErrorKind::Refused,
        "primary",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn dropping_the_last_handle_ends_its_tasks_connections_and_copies() {
    let (server, cluster) = (Server::start(""), Cluster::start(""));
    let (runtime, node) = (runtime(), &cluster.nodes[0]);
    let single = runtime.block_on(patient(local()).connect(&server.url()));
    let clustered = runtime.block_on(patient(local()).connect_cluster(&[&node.url()]));
    for (near, server) in [(single.unwrap(), &server), (clustered.unwrap(), node)] {
        server.run("SET b value");
        let (last, local) = (near.clone(), near.local().clone());
        drop(near);
        warm(&last, "b", "value");
        drop(last);
        assert!(local.is_empty());
        wait_until(|| server.info("connected_clients:").unwrap() == "1");
    }
    wait_until(|| runtime.metrics().num_alive_tasks() == 0);
}

#[test]
#[ignore = "needs redis-server"]
fn copies_do_not_outlive_the_runtime() {
    let (server, runtime) = (Server::start(""), runtime());
    let near = runtime
        .block_on(patient(local()).connect(&server.url()))
        .unwrap();
    server.run("SET key value");
    warm(&near, "key", "value");
    drop(runtime);
    assert_fails(block(near.get("key")), ErrorKind::Config, "runtime");
}

#[test]
#[ignore = "needs redis-server"]
fn a_failed_write_says_whether_it_may_have_happened_and_is_not_sent_again() {
    let mut server = Server::start("");
    let near = connect(&server);
    let check = |error: Error, may_have: bool, port: u16| {
        let message = error.to_string();
        assert!(
            message.contains("SET") && message.contains(&format!(":{port}")),
            "{message}"
        );
        assert_eq!(error.may_have_written(), may_have, "{message}");
        assert_eq!(message.ends_with("the write may have happened"), may_have);
    };
    server.run("SET key old");
    warm(&near, "key", "old");
    server.run("CLIENT PAUSE 600000 WRITE");
    let writer = near.clone();
    let write = RUNTIME.spawn(async move { writer.insert("key", "new").await });
    wait_until(|| server.info("blocked_clients:").unwrap() == "1");
    assert!(near.local().is_empty());
    server.run("CLIENT KILL TYPE normal");
    check(block(write).unwrap().unwrap_err(), true, server.port);
    server.run("CLIENT UNPAUSE");
    warm(&near, "key", "old");

    server.run("CONFIG SET maxmemory 1");
    check(
        block(near.insert("key", "new")).unwrap_err(),
        false,
        server.port,
    );
    server.stop();
    assert!(!block(near.get("key")).unwrap_err().may_have_written());
    check(
        block(near.insert("key", "new")).unwrap_err(),
        false,
        server.port,
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_read_that_closes_its_connection_is_given_up() {
    let server = Server::start("client-query-buffer-limit 1mb");
    let near = connect(&server);
    let outcome = block(near.get(vec![b'k'; 3 << 20])).map(drop);
    assert_fails(outcome, ErrorKind::Unavailable, "GET");
    assert_eq!(near.stats().flushes, 3);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reply_over_the_output_buffer_limit_is_blamed_on_that_limit() {
    const LIMIT: &str = "client-output-buffer-limit";
    let config = format!("{LIMIT} normal 256kb 0 0");
    let (server, cluster) = (Server::start(&config), Cluster::start(&config));
    let clustered = connect_cluster(&cluster, patient(local())).unwrap();
    for (near, server) in [(connect(&server), &server), (clustered, &cluster.nodes[0])] {
        // Valkey 9 would send a large value straight from where it is stored, past the limit.
        let _ = server.try_run::<()>("CONFIG SET min-string-size-avoid-copy-reply 0");
        server.run("SETRANGE b 500000 large");
        assert_fails(
            block(near.get("b")).map(drop),
            ErrorKind::Unavailable,
            LIMIT,
        );

        // Each of these fits by itself.
        let keys: Vec<_> = (0..20).map(|n| format!("{{b}}{n}")).collect();
        for key in &keys {
            server.run(&format!("SETRANGE {key} 50000 small"));
        }
        let batch = block(near.get_many(&keys)).map(drop);
        assert_fails(batch, ErrorKind::Unavailable, "fewer keys");
        assert!(get(&near, &keys[0]).is_some());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_request_over_a_size_limit_is_blamed_on_that_limit() {
    let large = vec![b'x'; 3 << 20];
    for limit in ["client-query-buffer-limit", "proto-max-bulk-len"] {
        let server = Server::start(&format!("{limit} 1mb"));
        let near = connect(&server);
        let write = block(near.insert("key", &large)).unwrap_err();
        let read = block(near.get(&large)).unwrap_err();
        for message in [write.to_string(), read.to_string()] {
            assert!(message.contains(limit), "{message}");
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn an_insert_that_the_server_refuses_removes_the_old_value() {
    for (setting, len) in [
        ("maxmemory 1", 1),
        ("client-query-buffer-limit 1mb", 3 << 20),
        ("proto-max-bulk-len 1mb", 3 << 20),
    ] {
        let server = Server::start("");
        let near = connect(&server);
        server.run("SET key old");
        warm(&near, "key", "old");
        server.run(&format!("CONFIG SET {setting}"));
        let error = block(near.insert("key", vec![b'x'; len])).unwrap_err();
        assert_eq!(get(&near, "key"), None, "{setting}");
        assert!(error.to_string().contains("was removed"), "{error}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_small_write_that_loses_its_connection_blames_no_limit() {
    let server = Server::start("");
    let near = connect(&server);
    server.run("CLIENT PAUSE 600000 WRITE");
    let write = RUNTIME.spawn(async move { near.insert("key", "value").await });
    wait_until(|| server.info("blocked_clients:").unwrap() == "1");
    server.run("CLIENT KILL TYPE normal");
    let message = block(write).unwrap().unwrap_err().to_string();
    assert!(!message.contains("limit"), "{message}");
}
