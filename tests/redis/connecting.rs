//! URLs, options, credentials and TLS, and what is said when the server refuses.

use std::time::Duration;

use futures_util::FutureExt;
use ringbin::redis::{Builder, Error, ErrorKind, NearCache};

use crate::redis_server::Server;
use crate::support::*;

fn attempt(url: &str) -> Result<NearCache, Error> {
    block(patient(local()).connect(url))
}

#[test]
fn a_malformed_url_is_not_quoted() {
    for url in [
        "",
        "hunter2",
        "http://:hunter2@127.0.0.1",
        "redis://:hunter2@",
        "redis://:hunter2@127.0.0.1:99999",
        "redis://:1/hunter2@127.0.0.1:99999",
    ] {
        assert_fails(attempt(url), ErrorKind::Config, "redis://[[user]");
    }
    let no_urls = block(NearCache::connect_cluster(local(), &[]));
    assert_fails(no_urls, ErrorKind::Config, "at least one");
}

#[test]
#[ignore = "needs redis-server"]
fn bad_options_are_errors_and_extreme_ones_work() {
    let server = Server::start("");
    let url = server.url();
    let options = [
        Builder::heartbeat,
        Builder::connect_timeout,
        Builder::response_timeout,
    ];
    for option in options {
        let with = |time| block(option(patient(local()), time).connect(&url));
        assert_fails(with(Duration::ZERO), ErrorKind::Config, "is zero");
        assert_eq!(get(&with(Duration::MAX).unwrap(), "key"), None);
    }
    let outside = NearCache::connect(local(), &url).now_or_never().unwrap();
    assert_fails(outside, ErrorKind::Config, "tokio runtime");
    let as_cluster = block(patient(local()).connect_cluster(&[&url]));
    assert_fails(as_cluster, ErrorKind::Config, "not a cluster");
    assert_fails(attempt(&format!("{url}/99")), ErrorKind::Config, "database");
    let unescaped = attempt(&format!("{url}#hunter2@127.0.0.1"));
    assert_fails(unescaped, ErrorKind::Config, "percent-encode");
    if !cfg!(feature = "redis-tls") {
        let tls = attempt(&url.replace("redis", "rediss"));
        assert_fails(tls, ErrorKind::Config, "redis-tls");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_url_carries_the_user_password_and_database() {
    let needed = "+get +pttl +set +del +select +client|tracking";
    let server = Server::start(&format!("user app on >{PASSWORD}/# ~app:* {needed}"));
    let url = server.url_as(&format!("app:{PASSWORD}%2F%23@"));
    let near = attempt(&format!("{url}/3")).unwrap();
    block(near.insert("app:key", "value")).unwrap();
    warm(&near, "app:key", "value");
    assert_eq!(server.info("db3:keys=").unwrap(), "1");
    assert_fails(block(near.get("other")), ErrorKind::Denied, "ACL");
    assert!(!format!("{near:?}").contains("hunter2"));
    server.run("ACL SETUSER app -select");
    assert_fails(attempt(&format!("{url}/3")), ErrorKind::Denied, "select");
}

#[test]
#[ignore = "needs redis-server"]
fn a_unix_socket_works() {
    let server = Server::start("unixsocket socket");
    let socket = server.folder.path().join("socket");
    let near = attempt(&format!("redis+unix://{}", socket.display())).unwrap();
    for value in ["old", "new"] {
        server.run(&format!("SET key {value}"));
        warm(&near, "key", value);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_wrong_or_missing_password_is_denied_and_the_local_cache_left_alone() {
    let server = Server::start(&format!("requirepass {PASSWORD}"));
    let local = local();
    local.insert("mine", "").unwrap();
    for url in [server.url_as(":hunter2@"), server.url()] {
        let single = block(patient(local.clone()).connect(&url));
        assert_fails(single, ErrorKind::Denied, "password");
        let cluster = block(patient(local.clone()).connect_cluster(&[&url]));
        assert_fails(cluster, ErrorKind::Denied, "password");
    }
    assert!(local.contains_key("mine"));
    attempt(&server.url_as(&format!(":{PASSWORD}@"))).unwrap();
}

/// With the command taken away, it answers as an old server does: by quoting the arguments.
#[test]
#[ignore = "needs redis-server"]
fn a_server_without_tracking_is_unsupported() {
    for command in ["HELLO", "CLIENT"] {
        let config = format!("user app on >{PASSWORD} +@all\nrename-command {command} \"\"");
        let server = Server::start(&config);
        let url = server.url_as(&format!("app:{PASSWORD}@"));
        assert_fails(attempt(&url), ErrorKind::Unsupported, "Redis 6");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_sentinel_is_refused_as_what_it_is() {
    let sentinel = Server::start_sentinel();
    for url in [sentinel.url(), format!("{}/3", sentinel.url())] {
        assert_fails(attempt(&url), ErrorKind::Config, "it is a Sentinel");
        let as_cluster = block(patient(local()).connect_cluster(&[&url]));
        assert_fails(as_cluster, ErrorKind::Config, "get-master-addr-by-name");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_refused_call_names_its_cause_and_harms_no_other_copy() {
    let server = Server::start("");
    let near = connect(&server);
    server.run("SET key value");
    warm(&near, "key", "value");
    server.run("LPUSH list item");
    assert_fails(
        block(near.get("list")),
        ErrorKind::WrongType,
        "not a string",
    );
    server.run("CONFIG SET maxmemory 1");
    assert_fails(
        block(near.insert("other", "")),
        ErrorKind::Refused,
        "maxmemory",
    );
    assert!(near.local().contains_key("key"));
}

#[test]
#[cfg(feature = "redis-tls")]
#[ignore = "needs redis-server and openssl"]
fn tls_checks_both_ends_certificates() {
    let folder = tempfile::tempdir().unwrap();
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                  -addext subjectAltName=IP:127.0.0.1";
    for (name, extra) in [("ca", ""), ("stranger", ""), ("leaf", signed)] {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {extra}"
        );
        let mut openssl = std::process::Command::new("openssl");
        openssl
            .args(request.split_whitespace())
            .current_dir(folder.path());
        assert!(openssl.output().unwrap().status.success());
    }
    let at = folder.path().display();
    let server = Server::start(&format!(
        "port 0\ntls-port $PORT\ntls-ca-cert-file {at}/ca.pem\ntls-cert-file {at}/leaf.pem\n\
         tls-key-file {at}/leaf.key"
    ));
    let url = server.url().replace("redis", "rediss");
    let file = |name| std::fs::read(folder.path().join(name)).unwrap();
    let anonymous = |roots| patient(local()).tls_roots(file(roots));
    let known = |roots| anonymous(roots).tls_identity(file("leaf.pem"), file("leaf.key"));

    let [near, other] = [(); 2].map(|()| block(known("ca.pem").connect(&url)).unwrap());
    for value in ["old", "new"] {
        block(other.insert("key", value)).unwrap();
        warm(&near, "key", value);
    }
    for builder in [known("stranger.pem"), anonymous("ca.pem")] {
        assert_fails(
            block(builder.connect(&url)),
            ErrorKind::Unavailable,
            "certificates",
        );
    }
    // It takes a handshake to learn this.
    let as_cluster = block(known("ca.pem").connect_cluster(&[&url]));
    assert_fails(as_cluster, ErrorKind::Config, "not a cluster");
    let plain = block(known("ca.pem").connect(&server.url()));
    assert_fails(plain, ErrorKind::Config, "rediss://");

    let with_key = |key: &str| format!("{:?}", patient(local()).tls_identity("", key));
    assert_eq!(with_key("one"), with_key("another"));
}
