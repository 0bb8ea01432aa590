//! A child process that holds one cache and does as it is asked, in lines of JSON.
//!
//! A process for each cache means that none inherits another's scattered heap, and that its
//! resident memory is its own.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::calls::{Bench, Call, Fill, Side};
use crate::common::{phases, resident, threads};
use crate::contender::{Contender, Shape};
use crate::rig::{CHUNK, Rig, Round, Tail};
use crate::stores::Workload;
use crate::stores::expiring::Peer;
use crate::stores::weighted::{self, Budget, Op};
use crate::{large, pauses, typed};

/// The hidden subcommand that runs [`serve`].
pub const SUBCOMMAND: &str = "worker";

/// Untimed work before each round, to win the processor's caches back from the other workers.
const WARM_UP: Duration = Duration::from_millis(20);

const ROUND: Duration = Duration::from_millis(60);

/// A round also lasts this many keys, or a burst of stalls would end several rounds, one each,
/// and decide the median.
const ROUND_KEYS: u64 = 50_000;

/// Tells glibc to keep what is freed. By default it may give a large block back to the system and
/// fault it in again for the next value, which makes a peer's inserts several times as slow.
const KEEP_FREED: [(&str, &str); 2] = [
    ("MALLOC_TRIM_THRESHOLD_", "1073741824"),
    ("MALLOC_MMAP_THRESHOLD_", "33554432"),
];

const UNOPENED: &str = "a call came before a cache was opened";
const LINUX_ONLY: &str = "resident memory is measured on Linux only; choose other sections";

#[derive(Debug, Serialize, Deserialize)]
enum Request {
    Open(Contender, Shape),
    Prepare(Workload),
    Round {
        workload: Workload,
        threads: usize,
    },
    Tail {
        workload: Workload,
        threads: usize,
        calls: usize,
    },
    Replay(Vec<u64>),
    OpenCalls(Side, Fill, usize),
    Call(Call, usize),
    OpenTyped(typed::Side, usize),
    Typed(typed::Call, usize),
    OpenLarge(Contender, large::Fill),
    Lost,
    ReadAllBut(Vec<u64>),
    Large(large::Call, usize, Duration),
    LeastShare,
    OpenWeighted(Contender, Budget),
    Serve(Vec<(u64, usize)>),
    PeakGrowth,
    Pauses(pauses::Setup),
    Count,
    Resident,
    Expiring(Peer, usize),
    Phases {
        policy: String,
        capacity: usize,
    },
}

/// The child's side: answers requests until its input closes.
pub fn serve() -> Result<()> {
    let (mut rig, mut bench, mut structs) = (None, None, None);
    let (mut blobs, mut sized, mut before) = (None, None, None);
    for line in io::stdin().lines() {
        let answer = match (serde_json::from_str(&line?)?, &rig) {
            (Request::Open(contender, shape), _) => {
                rig = Some(Rig::new(contender, shape)?);
                json!(null)
            }
            (Request::Phases { policy, capacity }, _) => {
                json!(phases::run(policy.parse()?, capacity)?)
            }
            (Request::Pauses(setup), _) => json!(pauses::run(setup)?),
            (Request::Expiring(peer, entries), _) => json!(peer.resident(entries)?),
            (Request::OpenCalls(side, fill, keys), _) => {
                json!(bench.insert(Bench::new(side, fill, keys)?).entries())
            }
            (Request::Call(call, threads), _) => {
                json!(bench.as_mut().context(UNOPENED)?.round(call, threads)?)
            }
            (Request::OpenTyped(side, entries), _) => {
                json!(structs.insert(typed::Bench::new(side, entries)?).resident)
            }
            (Request::Typed(call, threads), _) => {
                json!(structs.as_mut().context(UNOPENED)?.round(call, threads)?)
            }
            (Request::OpenLarge(contender, fill), _) => {
                blobs = Some(large::Bench::new(contender, fill)?);
                json!(null)
            }
            (Request::Lost, _) => json!(blobs.as_ref().context(UNOPENED)?.lost()),
            (Request::ReadAllBut(lost), _) => {
                blobs.as_mut().context(UNOPENED)?.read_all_but(&lost);
                json!(null)
            }
            (Request::Large(call, threads, time), _) => {
                let blobs = blobs.as_mut().context(UNOPENED)?;
                json!(blobs.round(call, threads, time)?)
            }
            (Request::LeastShare, _) => json!(blobs.as_ref().context(UNOPENED)?.least_share()),
            (Request::OpenWeighted(contender, budget), _) => {
                before = resident::now();
                sized = Some(weighted::open::<Arc<[u8]>>(contender, budget)?);
                json!(null)
            }
            (Request::Serve(requests), _) => {
                let serve = sized.as_mut().context(UNOPENED)?;
                for (id, size) in requests {
                    serve(Op::Fetch, id, size);
                }
                json!(null)
            }
            (Request::PeakGrowth, _) => {
                let ends = resident::peak().zip(before);
                json!(ends.map(|(peak, before)| peak.saturating_sub(before)))
            }
            (request, None) => bail!("{request:?} came before a cache was opened"),
            (Request::Prepare(workload), Some(rig)) => {
                rig.prepare(workload);
                json!(null)
            }
            (Request::Round { workload, threads }, Some(rig)) => {
                rig.round(workload, threads, |_, spent| spent >= WARM_UP);
                let least = ROUND_KEYS / threads as u64;
                let enough = |keys, spent| keys >= least && spent >= ROUND;
                json!(rig.round(workload, threads, enough))
            }
            (
                Request::Tail {
                    workload,
                    threads,
                    calls,
                },
                Some(rig),
            ) => {
                rig.round(workload, threads, |_, spent| spent >= WARM_UP);
                json!(rig.tail(workload, threads, calls))
            }
            (Request::Replay(ids), Some(rig)) => json!(rig.replay(&ids)),
            (Request::Count, Some(rig)) => json!(rig.count()),
            (Request::Resident, Some(rig)) => json!(rig.resident()),
        };
        writeln!(io::stdout(), "{answer}")?;
    }
    // Freeing millions of entries one by one takes seconds; the exit does it at once.
    std::mem::forget((rig, bench, structs, blobs, sized));
    Ok(())
}

/// The parent's side. The methods are those of [`Rig`].
#[derive(Debug)]
pub struct Worker {
    pub contender: Contender,
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn open(contender: Contender, shape: Shape) -> Result<Self> {
        let mut worker = Self::spawn(contender)?;
        worker.ask::<()>(&Request::Open(contender, shape))?;
        Ok(worker)
    }

    /// Runs [`phases::run`] in a process of its own.
    pub fn phases(policy: ringbin::Policy, capacity: usize) -> Result<([f64; 4], Option<f64>)> {
        let request = Request::Phases {
            policy: policy.to_string(),
            capacity,
        };
        Self::spawn(Contender::Ringbin(policy))?.ask(&request)
    }

    /// Runs [`pauses::run`] in a process of its own.
    pub fn pauses(setup: pauses::Setup) -> Result<Vec<pauses::Pauses>> {
        Self::spawn_with(setup.contender, &KEEP_FREED)?.ask(&Request::Pauses(setup))
    }

    /// Runs [`Peer::resident`] in a process of its own.
    pub fn expiring(peer: Peer, entries: usize) -> Result<f64> {
        let contender = match peer {
            Peer::Moka => Contender::Moka,
            Peer::Segcache { .. } => Contender::Segcache,
        };
        let bytes: Option<f64> = Self::spawn(contender)?.ask(&Request::Expiring(peer, entries))?;
        bytes.context(LINUX_ONLY)
    }

    /// Replays ids and sizes with real values in a process of its own, and gives the most bytes by
    /// which its resident memory grew.
    pub fn peak(contender: Contender, budget: Budget, requests: &[(u64, usize)]) -> Result<f64> {
        let mut worker = Self::spawn(contender)?;
        worker.ask::<()>(&Request::OpenWeighted(contender, budget))?;
        // In pieces, so that the trace adds next to nothing to the child's memory.
        for piece in requests.chunks(CHUNK) {
            worker.ask::<()>(&Request::Serve(piece.to_vec()))?;
        }
        let bytes: Option<f64> = worker.ask(&Request::PeakGrowth)?;
        bytes.context(LINUX_ONLY)
    }

    /// Opens a [`Bench`] in place of a rig, and gives the number of entries that it holds.
    pub fn calls(side: Side, fill: Fill, keys: usize) -> Result<(Self, usize)> {
        let mut worker = Self::spawn(match side {
            Side::Ringbin | Side::Tracking | Side::Bare => Contender::RINGBIN,
            Side::QuickCache => Contender::QuickCache,
        })?;
        let entries = worker.ask(&Request::OpenCalls(side, fill, keys))?;
        Ok((worker, entries))
    }

    pub fn call(&mut self, call: Call, threads: usize) -> Result<f64> {
        self.ask(&Request::Call(call, threads))
    }

    /// Opens a [`typed::Bench`] in place of a rig, and gives the resident bytes that it takes.
    pub fn typed(side: typed::Side, entries: usize) -> Result<(Self, f64)> {
        let mut worker = Self::spawn(side.contender())?;
        let bytes: Option<f64> = worker.ask(&Request::OpenTyped(side, entries))?;
        Ok((worker, bytes.context(LINUX_ONLY)?))
    }

    pub fn typed_call(&mut self, call: typed::Call, threads: usize) -> Result<f64> {
        self.ask(&Request::Typed(call, threads))
    }

    /// Opens a [`large::Bench`] in place of a rig.
    pub fn large(contender: Contender, fill: large::Fill) -> Result<Self> {
        let mut worker = Self::spawn_with(contender, &KEEP_FREED)?;
        worker.ask::<()>(&Request::OpenLarge(contender, fill))?;
        Ok(worker)
    }

    pub fn lost(&mut self) -> Result<Vec<u64>> {
        self.ask(&Request::Lost)
    }

    pub fn read_all_but(&mut self, lost: &[u64]) -> Result<()> {
        self.ask(&Request::ReadAllBut(lost.to_vec()))
    }

    pub fn large_call(&mut self, call: large::Call, threads: usize, time: Duration) -> Result<f64> {
        self.ask(&Request::Large(call, threads, time))
    }

    pub fn least_share(&mut self) -> Result<f64> {
        self.ask(&Request::LeastShare)
    }

    pub fn prepare(&mut self, workload: Workload) -> Result<()> {
        self.ask(&Request::Prepare(workload))
    }

    pub fn round(&mut self, workload: Workload, threads: usize) -> Result<Round> {
        self.ask(&Request::Round { workload, threads })
    }

    pub fn tail(&mut self, workload: Workload, threads: usize, calls: usize) -> Result<Tail> {
        self.ask(&Request::Tail {
            workload,
            threads,
            calls,
        })
    }

    /// Gives the percentage of hits.
    pub fn replay(&mut self, ids: &[u64]) -> Result<f64> {
        // In pieces, so that the trace adds nothing to the child's memory.
        let pieces = ids
            .chunks(CHUNK)
            .map(|ids| self.ask::<usize>(&Request::Replay(ids.to_vec())));
        Ok(100.0 * pieces.sum::<Result<usize>>()? as f64 / ids.len() as f64)
    }

    pub fn count(&mut self) -> Result<usize> {
        self.ask(&Request::Count)
    }

    pub fn resident(&mut self) -> Result<f64> {
        let bytes: Option<f64> = self.ask(&Request::Resident)?;
        bytes.context(LINUX_ONLY)
    }

    fn spawn(contender: Contender) -> Result<Self> {
        Self::spawn_with(contender, &[])
    }

    fn spawn_with(contender: Contender, variables: &[(&str, &str)]) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg(SUBCOMMAND)
            .envs(variables.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot start a worker process")?;
        let answers = BufReader::new(child.stdout.take().expect("stdout is piped"));
        Ok(Self {
            contender,
            child,
            answers,
        })
    }

    fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let requests = self.child.stdin.as_mut().expect("stdin is piped");
        let sent = requests.write_all((serde_json::to_string(request)? + "\n").as_bytes());
        let mut answer = String::new();
        if sent.is_err() || self.answers.read_line(&mut answer)? == 0 {
            bail!(
                "the process that measures {} ended early ({}); if memory ran out, lower --entries",
                self.contender,
                self.child.wait()?,
            );
        }
        Ok(serde_json::from_str(&answer)?)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it; its memory is free before the next one starts.
        let _ = self.child.wait();
    }
}

/// Does untimed jobs on all cores, and gives their results in order.
pub fn in_parallel<J: Send, T: Send>(
    jobs: impl IntoIterator<Item = J, IntoIter: Send>,
    run: impl Fn(J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let queue = Mutex::new(jobs.into_iter().enumerate());
    let next = || queue.lock().expect("taking a job cannot panic").next();
    let drain = |_| {
        std::iter::from_fn(next)
            .map(|(index, job)| Ok((index, run(job)?)))
            .collect()
    };
    let done: Result<Vec<Vec<_>>> = threads::together(threads::cores(), drain)
        .into_iter()
        .collect();
    let mut done: Vec<_> = done?.into_iter().flatten().collect();
    done.sort_by_key(|&(index, _)| index);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}
