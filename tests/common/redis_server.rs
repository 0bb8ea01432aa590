//! Real servers on free loopback ports, stopped when they are dropped.
//!
//! The program is `redis-server`, or whatever `RINGBIN_REDIS_SERVER` names.

// The benchmark uses a part of this.
#![allow(dead_code)]

use std::net::{Ipv4Addr, SocketAddrV4, TcpListener};
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use redis::{FromRedisValue, RedisResult, Value};
use tempfile::TempDir;

/// The limit on anything that should happen soon. Only a failure waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Where every server starts.
const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;
const SLOTS: usize = 16_384;
/// How far above its port a cluster node listens for its peers.
const BUS_OFFSET: u16 = 10_000;

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Below the ports of outgoing connections and never given twice, so that a server that restarts
/// finds its port still free.
fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..19_000).into());
    let is_free = |port| TcpListener::bind((HOST, port)).is_ok();
    loop {
        let port = NEXT.fetch_add(1, Relaxed);
        if is_free(port) && is_free(port + BUS_OFFSET) {
            return port;
        }
    }
}

/// A loopback address that no server has had.
pub fn new_address() -> String {
    let part = || fastrand::u8(1..255);
    format!("127.{}.{}.{}:{}", part(), part(), part(), free_port())
}

pub struct Server {
    host: Ipv4Addr,
    pub port: u16,
    /// For its command line, where they override its configuration file.
    options: String,
    child: Child,
    pub folder: TempDir,
}

impl Server {
    /// `config` is lines of a configuration file, in which `$PORT` stands for the port.
    pub fn start(config: &str) -> Self {
        Self::start_with(config, "")
    }

    pub fn start_sentinel() -> Self {
        Self::start_with("", "--sentinel")
    }

    fn start_with(config: &str, options: &str) -> Self {
        let mut log = String::new();
        // Another process may take the port first.
        for _ in 0..3 {
            let (port, folder) = (free_port(), TempDir::new().unwrap());
            let config = format!("bind {HOST}\nport $PORT\nsave \"\"\nlogfile log\n{config}\n");
            let config = config.replace("$PORT", &port.to_string());
            fs::write(folder.path().join("config"), config).unwrap();
            let child = spawn(&folder, options);
            let mut server = Self {
                host: HOST,
                port,
                options: options.into(),
                child,
                folder,
            };
            if server.becomes_ready() {
                return server;
            }
            log = server.log();
        }
        panic!("the server did not start:\n{log}");
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    /// Reads the log, so as never to call on a port that turned out to be someone else's.
    fn becomes_ready(&mut self) -> bool {
        const SIGNS: [&str; 2] = ["Ready to accept connections", "Sentinel ID is"];
        let mut exited = false;
        wait_until(|| {
            exited = self.child.try_wait().unwrap().is_some();
            exited || SIGNS.iter().any(|sign| self.log().contains(sign))
        });
        !exited
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    pub fn url(&self) -> String {
        self.url_as("")
    }

    /// `credentials` is `user:password@`.
    pub fn url_as(&self, credentials: &str) -> String {
        format!("redis://{credentials}{}", self.address())
    }

    /// Runs a command, split at spaces, as a client that knows nothing of near caches.
    pub fn try_run<T: FromRedisValue>(&self, line: &str) -> RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let words: Vec<_> = line.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        self.try_run(line).unwrap()
    }

    #[track_caller]
    pub fn run(&self, line: &str) {
        self.ask(line)
    }

    /// What follows `prefix` in the server's `INFO`, up to a comma or the end of the line.
    pub fn info(&self, prefix: &str) -> Option<String> {
        let info: String = self.ask("INFO all");
        let rest = info.lines().find_map(|line| line.strip_prefix(prefix))?;
        rest.split(',').next().map(Into::into)
    }

    /// The `GET` commands that it has served.
    pub fn gets(&self) -> u64 {
        self.info("cmdstat_get:calls=")
            .map_or(0, |calls| calls.parse().unwrap())
    }

    /// Makes it silent, with its connections left open.
    pub fn pause(&self) {
        self.signal("STOP");
    }

    pub fn resume(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn stop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Brings it back on the same address, with only what it has saved.
    pub fn restart(&mut self) {
        self.stop();
        fs::remove_file(self.folder.path().join("log")).unwrap();
        self.child = spawn(&self.folder, &self.options);
        assert!(self.becomes_ready(), "{}", self.log());
    }

    /// Stops it, so that it will restart on `address` with its old files, as a pod does.
    pub fn stop_to_move(&mut self, address: &str) {
        let address: SocketAddrV4 = address.parse().unwrap();
        let (host, port) = (*address.ip(), address.port());
        self.options = format!("--bind {host} --port {port}");
        // Its peers learn its address from its calls. Redis 6 makes them from where it listens.
        if !(self.ask::<Vec<String>>("CONFIG GET bind-source-addr")).is_empty() {
            self.options += &format!(" --bind-source-addr {host}");
        }
        self.stop();
        (self.host, self.port) = (host, port);
    }

    pub fn id(&self) -> String {
        self.ask("CLUSTER MYID")
    }

    /// All that it holds, whether or not their slots are its own.
    pub fn keys(&self) -> Vec<String> {
        self.ask("KEYS *")
    }

    fn slot_of(&self, key: &str) -> u16 {
        self.ask(&format!("CLUSTER KEYSLOT {key}"))
    }

    /// Whether it takes `other` to be where it is.
    fn can_find(&self, other: &Server) -> bool {
        let entry = format!("{} {}@", other.id(), other.address());
        self.ask::<String>("CLUSTER NODES").contains(&entry)
    }

    /// The id of the primary that it takes to serve `slot`.
    fn owner_of(&self, slot: u16) -> Option<String> {
        let number = |value: &Value| u16::from_redis_value_ref(value).ok();
        let runs: Vec<Vec<Value>> = self.ask("CLUSTER SLOTS");
        let has_slot = |run: &&Vec<_>| (number(&run[0])..=number(&run[1])).contains(&Some(slot));
        String::from_redis_value_ref(&runs.iter().find(has_slot)?[2].as_sequence()?[2]).ok()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

fn spawn(folder: &TempDir, options: &str) -> Child {
    let program = env::var("RINGBIN_REDIS_SERVER").unwrap_or("redis-server".into());
    let child = Command::new(&program)
        .arg("config")
        .args(options.split_whitespace())
        .current_dir(folder.path())
        .spawn();
    child.unwrap_or_else(|error| {
        panic!("cannot run {program} ({error}); install it, or set RINGBIN_REDIS_SERVER")
    })
}

/// A cluster of primaries, three by default, and then any replica.
pub struct Cluster {
    pub nodes: Vec<Server>,
    config: String,
}

impl Cluster {
    pub fn start(config: &str) -> Self {
        Self::of(3, config)
    }

    pub fn of(primaries: usize, config: &str) -> Self {
        // The long timeout keeps a busy machine from causing a failover that no test asked for.
        // Protected mode would refuse a node that calls from another loopback address.
        let config =
            format!("cluster-enabled yes\ncluster-node-timeout 60000\nprotected-mode no\n{config}");
        let nodes: Vec<_> = (0..primaries).map(|_| Server::start(&config)).collect();
        for (number, node) in nodes.iter().enumerate() {
            let slots = number * SLOTS / primaries..(number + 1) * SLOTS / primaries;
            let slots: Vec<_> = slots.map(|slot| slot.to_string()).collect();
            node.run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
            node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", number + 1));
            for earlier in &nodes[..number] {
                node.run(&format!("CLUSTER MEET {HOST} {}", earlier.port));
            }
        }
        let cluster = Self { nodes, config };
        cluster.settle();
        cluster
    }

    fn settle(&self) {
        for node in &self.nodes {
            wait_until(|| {
                node.ask::<String>("CLUSTER INFO")
                    .contains("cluster_state:ok")
            });
            for id in self.nodes.iter().map(Server::id) {
                wait_until(|| node.ask::<String>("CLUSTER NODES").contains(&id));
            }
        }
    }

    /// Restarts a node on `address`, and waits until the cluster is well.
    pub fn move_node(&mut self, node: usize, address: &str) {
        self.nodes[node].stop_to_move(address);
        self.bring_back(node);
    }

    /// Restarts a node, and waits until the cluster is well.
    pub fn bring_back(&mut self, node: usize) {
        self.nodes[node].restart();
        let moved = &self.nodes[node];
        for other in self
            .nodes
            .iter()
            .filter(|it| it.address() != moved.address())
        {
            wait_until(|| other.can_find(moved));
            // It may be the next to be killed.
            other.run("CLUSTER SAVECONFIG");
        }
        self.settle();
    }

    pub fn add_replica_of(&mut self, primary: usize) {
        self.nodes.push(Server::start(&format!(
            "{}\nrepl-diskless-sync-delay 0",
            self.config
        )));
        let (replica, others) = self.nodes.split_last().unwrap();
        for node in others {
            replica.run(&format!("CLUSTER MEET {} {}", node.host, node.port));
        }
        self.settle();
        others[primary].run("CONFIG SET repl-diskless-sync-delay 0");
        replica.run(&format!("CLUSTER REPLICATE {}", others[primary].id()));
        wait_until(|| replica.info("master_link_status:").as_deref() == Some("up"));
    }

    /// Begins to move the slot of `key` between two nodes.
    pub fn begin_move(&self, key: &str, from: usize, to: usize) -> Move<'_> {
        let (from, to) = (&self.nodes[from], &self.nodes[to]);
        let slot = from.slot_of(key);
        to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.id()));
        from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.id()));
        Move { slot, from, to }
    }

    /// Waits until every node takes the slot of `key` to be served by `owner`.
    pub fn agree(&self, key: &str, owner: usize) {
        let (slot, id) = (self.nodes[owner].slot_of(key), self.nodes[owner].id());
        for node in &self.nodes {
            wait_until(|| node.owner_of(slot).as_ref() == Some(&id));
        }
    }

    /// True from Redis 8.4 and Valkey 9.
    pub fn can_move_atomically(&self) -> bool {
        let knows = |line| self.nodes[0].try_run::<Value>(line).is_ok();
        knows("CLUSTER MIGRATION STATUS ALL") || knows("CLUSTER GETSLOTMIGRATIONS")
    }

    /// Moves the slot of `key` whole, with no redirects on the way.
    pub fn move_atomically(&self, key: &str, from: usize, to: usize) {
        let (source, target) = (&self.nodes[from], &self.nodes[to]);
        let (slot, id) = (source.slot_of(key), target.id());
        let redis = format!("CLUSTER MIGRATION IMPORT {slot} {slot}");
        let valkey = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {id}");
        // Either may refuse while it clears up after the last move.
        wait_until(|| {
            target.try_run::<()>(&redis).is_ok() || source.try_run::<()>(&valkey).is_ok()
        });
        self.agree(key, to);
    }
}

pub struct Move<'a> {
    slot: u16,
    from: &'a Server,
    to: &'a Server,
}

impl Move<'_> {
    pub fn carry(&self, key: &str) {
        self.try_carry(key).unwrap();
    }

    /// Fails with `BUSYKEY` if both nodes have the key.
    pub fn try_carry(&self, key: &str) -> RedisResult<()> {
        let (host, port, limit) = (self.to.host, self.to.port, PATIENCE.as_millis());
        self.from
            .try_run(&format!("MIGRATE {host} {port} {key} 0 {limit}"))
    }

    pub fn finish(self) {
        let Self { slot, from, to } = self;
        for key in from.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")) {
            self.carry(&key);
        }
        for node in [to, from] {
            node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", to.id()));
        }
    }
}
