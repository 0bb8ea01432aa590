//! What is done to the cluster, and the audit of its keys.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::workload::{TAGS, Workload};
use super::{BOUND, HEARTBEAT};
use crate::redis_server::{Cluster, Server, new_address, wait_until};
use crate::support::{NEEDED, user};

/// The only failovers are those that are asked for, which lose no write. The timeout is short
/// because a replica must wait four times as long between elections.
const CONFIG: &str = "cluster-node-timeout 2000\ncluster-replica-no-failover yes\n\
                      cluster-require-full-coverage no\nrepl-diskless-sync-delay 0";
/// After this a server has abandoned a failover.
const FAILOVER_LIMIT: Duration = Duration::from_secs(6);
const PRIMARIES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Migration,
    MigrationWithKills,
    AtomicMigration,
    Kills,
    Pause,
    Promotion,
    PromotionOverSilence,
    NewAddress,
    ReusedAddress,
}

pub struct Stage {
    /// The primaries come first, and the replica of the first comes last.
    pub cluster: Cluster,
    /// The primary of each tag.
    owners: [usize; TAGS.len()],
    /// The address that a node left last.
    vacated: String,
    random: Rng,
}

impl Stage {
    pub fn start(random: Rng) -> Self {
        let mut cluster = Cluster::start(&format!("{CONFIG}\n{}", user("app", &NEEDED)));
        cluster.add_replica_of(0);
        let owners = std::array::from_fn(|tag| tag % PRIMARIES);
        let stage = Self {
            cluster,
            owners,
            vacated: new_address(),
            random,
        };
        stage.settle();
        stage
    }

    /// Every fault that the servers allow, once, in a new order.
    pub fn round(&mut self) -> Vec<Fault> {
        use Fault::*;
        let mut faults = vec![Migration, MigrationWithKills, Kills, Pause, Promotion];
        faults.extend([PromotionOverSilence, NewAddress, ReusedAddress]);
        faults.extend(
            self.cluster
                .can_move_atomically()
                .then_some(AtomicMigration),
        );
        self.random.shuffle(&mut faults);
        faults
    }

    pub fn inflict(&mut self, fault: Fault, workload: &Workload) {
        match fault {
            Fault::Migration => self.migrate(workload, false),
            Fault::MigrationWithKills => self.migrate(workload, true),
            Fault::AtomicMigration => {
                let (tag, from, to) = self.choose_move();
                self.cluster.move_atomically(TAGS[tag], from, to);
            }
            Fault::Kills => {
                for _ in 0..5 {
                    self.any_primary().run("CLIENT KILL TYPE normal");
                    thread::sleep(Duration::from_millis(self.random.u64(..100)));
                }
            }
            Fault::Pause => {
                // Some are over before the near caches give the node up, and some are not.
                let length = BOUND.mul_f64(0.8 + self.random.f64());
                let node = self.any_primary();
                node.pause();
                thread::sleep(length);
                node.resume();
            }
            Fault::Promotion => self.promote(),
            Fault::PromotionOverSilence => self.promote_over_silence(workload),
            Fault::NewAddress => self.move_node(workload, &new_address()),
            Fault::ReusedAddress => self.move_node(workload, &self.vacated.clone()),
        }
        if workload.is_sound() {
            self.write_directly(workload);
            self.settle();
        }
    }

    fn any_primary(&mut self) -> &Server {
        &self.cluster.nodes[self.random.usize(..PRIMARIES)]
    }

    /// The first tags stay put, so that every primary always has keys to harm.
    fn choose_move(&mut self) -> (usize, usize, usize) {
        let tag = self.random.usize(PRIMARIES..TAGS.len());
        let from = self.owners[tag];
        self.owners[tag] = (from + self.random.usize(1..PRIMARIES)) % PRIMARIES;
        (tag, from, self.owners[tag])
    }

    fn migrate(&mut self, workload: &Workload, with_kills: bool) {
        let (tag, from, to) = self.choose_move();
        *workload.busy_tag.lock().unwrap() = Some(tag);
        let moving = self.cluster.begin_move(TAGS[tag], from, to);
        for key in workload.keys.iter().filter(|key| key.tag == tag) {
            if let Err(error) = moving.try_carry(&key.name) {
                workload.report(format!("cannot migrate {}: {error}", key.name));
                return;
            }
            for _ in 0..if with_kills { 3 } else { 1 } {
                thread::sleep(Duration::from_millis(self.random.u64(..120)));
                if with_kills {
                    let victim = if self.random.u8(..4) == 0 { to } else { from };
                    self.cluster.nodes[victim].run("CLIENT KILL TYPE normal");
                }
            }
        }
        moving.finish();
        *workload.busy_tag.lock().unwrap() = None;
    }

    fn promote(&mut self) {
        let (replica, mut asked) = (&self.cluster.nodes[PRIMARIES], None::<Instant>);
        wait_until(|| {
            let is_promoted = replica.info("role:").unwrap() == "master";
            if !is_promoted && asked.is_none_or(|it| it.elapsed() > FAILOVER_LIMIT) {
                asked = (replica.try_run("CLUSTER FAILOVER").ok()).map(|()| Instant::now());
            }
            is_promoted
        });
        self.cluster.nodes.swap(0, PRIMARIES);
    }

    /// The old primary reports nothing, so only the heartbeats limit how stale its copies get.
    fn promote_over_silence(&mut self, workload: &Workload) {
        let (old, new) = (&self.cluster.nodes[0], &self.cluster.nodes[PRIMARIES]);
        let offset = |node: &Server| node.info("master_repl_offset:").unwrap().parse::<u64>();
        // The replica catches up first, so that the servers have no excuse for a lost write.
        let at_rest = workload.writing.blocking_write();
        let written = offset(old).unwrap();
        wait_until(|| offset(new).unwrap() >= written);
        old.pause();
        new.run("CLUSTER FAILOVER TAKEOVER");
        self.cluster.nodes.swap(0, PRIMARIES);
        self.write_directly(workload);
        drop(at_rest);
        thread::sleep(BOUND + HEARTBEAT);
        // Until it hears the news, it would acknowledge writes and then discard them.
        let _at_rest = workload.writing.blocking_write();
        self.cluster.nodes[PRIMARIES].resume();
        self.cluster.agree(TAGS[0], 0);
    }

    /// It goes on naming its old address for itself. The replica gets its turn by promotion.
    fn move_node(&mut self, workload: &Workload, address: &str) {
        let number = self.random.usize(..PRIMARIES);
        let node = &mut self.cluster.nodes[number];
        self.vacated = node.address();
        // It saves first, so that the servers have no excuse for a lost write.
        let at_rest = workload.writing.blocking_write();
        node.run("SAVE");
        node.stop_to_move(address);
        drop(at_rest);
        self.cluster.bring_back(number);
    }

    /// Changes the keys that no near cache writes.
    pub fn write_directly(&self, workload: &Workload) {
        for key in workload.keys.iter().filter(|key| key.writer.is_none()) {
            key.write_on(&self.cluster.nodes[self.owners[key.tag]]);
        }
    }

    /// A change that is made before the last has spread may be undone by the servers themselves.
    fn settle(&self) {
        for (tag, owner) in TAGS.iter().zip(self.owners) {
            self.cluster.agree(tag, owner);
        }
        let replica = &self.cluster.nodes[PRIMARIES];
        wait_until(|| replica.info("master_link_status:").as_deref() == Some("up"));
        for node in &self.cluster.nodes {
            wait_until(|| {
                let nodes: String = node.ask("CLUSTER NODES");
                let info: String = node.ask("CLUSTER INFO");
                let is_suspect = nodes.split([',', ' ']).any(|flag| flag.starts_with("fail"));
                nodes.contains("slave") && !is_suspect && info.contains("state:ok")
            });
        }
    }

    /// Checks that each key's last acknowledged write is on its owner, and on no other primary.
    pub fn audit(&self, workload: &Workload) {
        let _at_rest = workload.writing.blocking_write();
        let primaries = &self.cluster.nodes[..PRIMARIES];
        let held: Vec<_> = primaries.iter().map(Server::keys).collect();
        for key in &workload.keys {
            let (name, owner) = (&key.name, self.owners[key.tag]);
            if (0..PRIMARIES).any(|node| node != owner && held[node].contains(name)) {
                workload.report(format!("a key is misplaced: {name}"));
            }
            let began = Instant::now();
            let found: Option<Vec<u8>> = primaries[owner].ask(&format!("GET {name}"));
            workload.check(key, found.as_deref(), began, Some("a write is lost"));
        }
    }
}
