//! Counts writes to lines that threads share, so that a few cores can show what would scale to many.
//!
//! `cargo bench --bench sharing -- [MiB] [part of a row's name] [--lines]` needs valgrind on x86-64
//! Linux. Threads take turns under its tool lackey, which logs every load and store. So the counts
//! leave out waiting, prefetches and the kernel. `--lines` lists the busy lines, with the addresses
//! of the instructions that write them, for `addr2line -i`.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, Seek};
use std::process::{Command, exit};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::{env, hint::black_box, thread, time::Duration};

use common::keys::key;
use ringbin::Cache;

type Failure = Box<dyn std::error::Error>;

const CALLS: usize = 2_048;
const SMALL: usize = 100;
const LARGE: usize = 16 << 10;

/// Where valgrind loads a position-independent program.
const BASE: u64 = 0x10_8000;

static VALUE: [u8; LARGE] = [1; LARGE];
static MARK: AtomicU64 = AtomicU64::new(0);
/// The cache's clock, which counts calls. Tracing is so slow that the real one would tick in each.
static MICROS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Hit,
    Miss,
    Hot,
    Insert,
    /// Inserts of which one in a hundred is large. Its length is the mean.
    Mixed,
    /// Inserts that live for half a cacheful.
    Expiring,
    /// Reads, with this share of writes.
    Zipf(f64),
    /// The same, but only the writes are traced.
    ZipfWrites(f64),
    /// Overwrites of one key, with so many reads of it between them.
    Overwrite(usize),
}

const ROWS: [(&str, Load, usize); 14] = [
    ("hit, 100 B", Load::Hit, SMALL),
    ("hit, 16 KiB", Load::Hit, LARGE),
    ("miss, 100 B", Load::Miss, SMALL),
    ("miss, 16 KiB", Load::Miss, LARGE),
    ("evicting insert, 100 B", Load::Insert, SMALL),
    ("evicting insert, 16 KiB", Load::Insert, LARGE),
    ("evicting insert, 1% large", Load::Mixed, 263),
    ("hot key, 100 B", Load::Hot, SMALL),
    ("hot key, 16 KiB", Load::Hot, LARGE),
    ("insert with a time to live, 100 B", Load::Expiring, SMALL),
    ("Zipf 1.0, 5% writes, 100 B", Load::Zipf(0.05), SMALL),
    ("Zipf 1.0, 5% writes, 16 KiB", Load::Zipf(0.05), LARGE),
    ("Zipf 1.0, 0.1% writes, 100 B", Load::Zipf(0.001), SMALL),
    ("Zipf 1.0, 0.1% writes, 16 KiB", Load::Zipf(0.001), LARGE),
];

const REVOKING: [Load; 4] = [
    Load::Overwrite(0),
    Load::Overwrite(2_000),
    Load::ZipfWrites(0.05),
    Load::ZipfWrites(0.001),
];

/// Runs `work` on the real processor, untraced, since lackey would take hours to fill a cache.
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
#[expect(unsafe_code)]
fn untraced(mut work: &mut dyn FnMut()) {
    use std::arch::asm;
    extern "C" fn run(_thread: usize, work: &mut &mut dyn FnMut(), locals: usize) {
        // SAFETY: this is `arch_prctl(ARCH_SET_FS)`. Valgrind only simulates that register, which
        // thread locals need, and has no use for the real one.
        unsafe { libc::syscall(libc::SYS_arch_prctl, 0x1002, locals) };
        work();
    }
    let (run, work) = (run as *const () as usize, &raw mut work as usize);
    let mut request = [0x1103, run, work, 0, 0, 0];
    // SAFETY: this is `VALGRIND_NON_SIMD_CALL2` of valgrind.h, and `work` outlives it.
    unsafe {
        asm!("mov {}, fs:0", out(reg) request[3]);
        asm!("rol rdi, 3; rol rdi, 13; rol rdi, 61; rol rdi, 51; xchg rbx, rbx",
            in("rax") request.as_ptr(), inout("rdx") 0_usize => _);
    }
}

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
fn untraced(_: &mut dyn FnMut()) {
    panic!("this benchmark needs x86-64 Linux");
}

/// The traced process. The cache is full and has settled before the first traced call.
fn take_turns(capacity: usize, load: Load, len: usize, threads: usize) -> ! {
    let mut builder = Cache::builder(capacity).segments(256).hash_seed(1);
    if load == Load::Expiring {
        builder = builder.clock(|| Duration::from_micros(MICROS.load(SeqCst)));
    }
    let (cache, entries) = (builder.build().unwrap(), (capacity / (len + 28)) as u64);
    let ttl = (load == Load::Expiring).then(|| Duration::from_micros(entries / 2));
    let value = |id: u64| match load {
        Load::Mixed => &VALUE[..if id.is_multiple_of(100) { LARGE } else { SMALL }],
        _ => &VALUE[..len],
    };
    let call = |(id, is_write): (u64, bool)| match (is_write, ttl) {
        (false, _) => drop(black_box(cache.get(key(id)))),
        (true, None) => cache.insert(key(id), value(id)).unwrap(),
        (true, Some(ttl)) => cache.insert_with_ttl(key(id), value(id), ttl).unwrap(),
    };
    let draw = |rng: &mut fastrand::Rng| {
        let fresh = MICROS.fetch_add(1, SeqCst);
        let mut held = (0..).map(|_| rng.u64(..2 * entries));
        match load {
            _ if fresh < 2 * entries => (fresh, true),
            Load::Hit => (held.find(|&id| cache.contains_key(key(id))).unwrap(), false),
            Load::Miss => (fresh, false),
            Load::Hot => (2 * entries - 1, false),
            Load::Insert | Load::Mixed | Load::Expiring => (fresh, true),
            Load::Overwrite(reads) => (2 * entries - 1, fresh.is_multiple_of(reads as u64 + 1)),
            Load::Zipf(writes) | Load::ZipfWrites(writes) => {
                let rank = (((4 * entries + 1) as f64).powf(rng.f64()) - 1.0) / 2.0;
                (rank as u64, rng.f64() < writes)
            }
        }
    };
    let only_writes = matches!(load, Load::Overwrite(_) | Load::ZipfWrites(_));
    let calls = if only_writes { CALLS / 4 } else { CALLS };
    // Each lock must see enough reads to be biased, and enough writes to lose that.
    let reads = !matches!(load, Load::Insert | Load::Mixed | Load::Expiring);
    let settling = 2 * entries + (u64::from(reads) << 20);
    let (rng, ready) = (
        Mutex::new(fastrand::Rng::with_seed(1)),
        Barrier::new(threads),
    );
    let turns: Vec<_> = (0..threads).map(|_| Barrier::new(2)).collect();
    let work = |number: usize| {
        // A read gives the thread its slot.
        call((u64::MAX, false));
        ready.wait();
        for turn in (number..calls).step_by(threads) {
            if turn > 0 {
                turns[number].wait();
            }
            let mut next = (0, false);
            untraced(&mut || {
                let rng = &mut *rng.lock().unwrap();
                // A thread's first calls set up its allocator.
                let first = if turn == 0 { settling } else { 4 };
                (0..first * u64::from(turn < threads)).for_each(|_| call(draw(rng)));
                next = draw(rng);
                while only_writes && !next.1 {
                    call(next);
                    next = draw(rng);
                }
            });
            // The store after the mark shows this thread's stack, and so names the thread.
            let local = AtomicU64::new(0);
            let local = black_box(&local);
            MARK.store(1, SeqCst);
            local.store(1, SeqCst);
            call(black_box(next));
            MARK.store(0, SeqCst);
            if turn + 1 == calls {
                exit(0);
            }
            turns[(number + 1) % threads].wait();
        }
        // A thread that ended would give up its slot.
        ready.wait();
    };
    println!("{}", black_box(&raw const MARK).addr());
    thread::scope(|scope| (0..threads).for_each(|it| _ = scope.spawn(move || work(it))));
    unreachable!("the last call ends the process")
}

/// What one call did outside its thread's stack.
#[derive(Default)]
struct Call {
    thread: u64,
    instructions: usize,
    read: BTreeSet<u64>,
    /// For each line, the offsets that were written and the instructions that wrote them.
    written: BTreeMap<u64, BTreeSet<(u64, u64)>>,
}

fn trace(mib: usize, row: usize, threads: usize) -> Result<Vec<Call>, Failure> {
    let mut log = tempfile::tempfile()?;
    let output = Command::new("valgrind")
        .args(["--tool=lackey", "--trace-mem=yes", "--basic-counts=no"])
        .arg(env::current_exe()?)
        .args(["--traced".into(), format!("{mib} {row} {threads}")])
        // Threads get their own arenas, as on many cores. `rep movsb` would be logged byte by byte.
        .env("MALLOC_ARENA_MAX", "512")
        .env("GLIBC_TUNABLES", "glibc.cpu.x86_rep_movsb_threshold=99999")
        .stderr(log.try_clone()?)
        .output()?;
    log.rewind()?;
    let lines = BufReader::new(log).lines().map_while(Result::ok);
    let is_access = |line: &str| matches!(line.get(..3), Some("I  " | " L " | " S " | " M "));
    if !output.status.success() {
        let said: Vec<_> = lines.filter(|line| !is_access(line)).collect();
        return Err(format!("the traced run failed:\n{}", said.join("\n")).into());
    }
    let mark: u64 = String::from_utf8(output.stdout)?.trim().parse()?;
    let (mut calls, mut open, mut code) = (Vec::new(), None::<Call>, 0);
    for line in lines.filter(|line| is_access(line)) {
        let (at, len) = line[3..].split_once(',').ok_or("a broken trace")?;
        let (at, len) = (u64::from_str_radix(at, 16)?, len.parse::<u64>()?);
        let touched = at / 64..(at + len).div_ceil(64);
        match (&line[..2], &mut open) {
            (" S" | " M", None) if at == mark => open = Some(Call::default()),
            (" S" | " M", Some(_)) if at == mark => calls.extend(open.take()),
            (_, None) => {}
            ("I ", Some(call)) => (call.instructions, code) = (call.instructions + 1, at),
            (" S" | " M", Some(call)) if call.thread == 0 => call.thread = at,
            (_, Some(call)) if call.thread == 0 || at.abs_diff(call.thread) < 64 << 10 => {}
            (" L", Some(call)) => call.read.extend(touched),
            (_, Some(call)) => touched.for_each(|line| {
                let write = (at.saturating_sub(line * 64), code.wrapping_sub(BASE));
                call.written.entry(line).or_default().insert(write);
            }),
        }
    }
    let seen: BTreeSet<_> = calls.iter().map(|call| call.thread).collect();
    assert_eq!(seen.len(), threads, "the trace lacks some threads");
    Ok(calls)
}

fn mean(calls: &[Call], count: impl Fn(&Call) -> usize) -> f64 {
    calls.iter().map(count).sum::<usize>() as f64 / calls.len() as f64
}

fn print_sharing(name: &str, calls: &[Call], lists_lines: bool) {
    // For each line, the threads that touch it and the number of calls that write it.
    let mut lines = BTreeMap::<u64, (BTreeSet<u64>, usize)>::new();
    for call in calls {
        for line in call.read.iter().chain(call.written.keys()) {
            lines.entry(*line).or_default().0.insert(call.thread);
        }
        (call.written.keys()).for_each(|line| lines.entry(*line).or_default().1 += 1);
    }
    let written = |is_counted: fn(usize, usize) -> bool| {
        let is_counted = |line: &&u64| is_counted(lines[line].0.len(), lines[line].1);
        mean(calls, |call| call.written.keys().filter(is_counted).count())
    };
    let shared = written(|threads, _| threads > 1);
    // In a longer run others would come to the lines that no thread keeps coming back to.
    let at_most = written(|threads, writes| threads > 1 || writes < 4);
    lines.retain(|_, (threads, _)| threads.len() > 1);
    let percent = |writes: usize| 100.0 * writes as f64 / calls.len() as f64;
    let busiest = percent(lines.values().map(|it| it.1).max().unwrap_or(0));
    lines.retain(|_, (_, writes)| percent(*writes) > 2.0);
    let busy = lines.len();
    println!("| {name} | {shared:.2} | {at_most:.2} | {busiest:.1}% | {busy} |");
    for (line, (_, writes)) in lines.iter().filter(|_| lists_lines) {
        let by = calls.iter().filter_map(|call| call.written.get(line));
        let (by, share): (BTreeSet<_>, _) = (by.flatten().collect(), percent(*writes));
        let read = 100.0 * mean(calls, |call| call.read.contains(line).into());
        eprintln!("{line:x}: {share:.1}% write, {read:.1}% read, (offset, code) {by:x?}");
    }
}

fn print_revoking(threads: usize) -> Result<(), Failure> {
    // The capacity has no bearing on this, and a small cache fills sooner.
    let [plain, biased, often, seldom] = [0, 1, 2, 3].map(|it| trace(16, ROWS.len() + it, threads));
    let (plain, biased) = (plain?, biased?);
    // Only a revocation reads every second line for so long, since each slot takes two.
    let revokes = |call: &Call| {
        let is_slot = |line| call.read.contains(&line) && !call.read.contains(&(line + 1));
        let is_first = |first: &u64| (0..threads as u64 - 1).all(|it| is_slot(first + 2 * it));
        usize::from(call.read.iter().any(is_first))
    };
    assert_eq!([mean(&plain, revokes), mean(&biased, revokes)], [0.0, 1.0]);
    let extra = |count: fn(&Call) -> usize| (mean(&biased, count) - mean(&plain, count)).max(0.0);
    let (read, written) = (extra(|it| it.read.len()), extra(|it| it.written.len()));
    let code = extra(|it| it.instructions);
    let [often, seldom] = [often?, seldom?].map(|calls| mean(&calls, revokes));
    println!("| {threads} | {read:.0} | {written:.0} | {code:.0} | {often:.2} | {seldom:.2} |");
    Ok(())
}

fn run(args: &[String]) -> Result<(), Failure> {
    if args.first().is_some_and(|it| it == "--traced") {
        let numbers: Vec<usize> = args[1].split(' ').flat_map(str::parse).collect();
        let rows = ROWS.iter().map(|row| (row.1, row.2));
        let mut rows = rows.chain(REVOKING.map(|load| (load, SMALL)));
        let (load, len) = rows.nth(numbers[1]).ok_or("no such row")?;
        take_turns(numbers[0] << 20, load, len, numbers[2]);
    }
    // A smaller cache has fewer lanes, and writes what its segments share more often.
    let mib = args.iter().find_map(|it| it.parse().ok()).unwrap_or(1_024);
    let is_name = |it: &&String| !it.starts_with("--") && it.parse::<usize>().is_err();
    let part = args.iter().find(is_name).map_or("", |it| it);
    let valgrind = Command::new("valgrind").arg("--version").output();
    valgrind.map_err(|error| format!("cannot run valgrind ({error}); install it and try again"))?;
    println!(
        "| 64 threads, {mib} MiB | shared lines written per call | at most, in a long run | busiest line, share of calls | lines over 2% |\n|---|--:|--:|--:|--:|"
    );
    for (row, (name, ..)) in ROWS.iter().enumerate().filter(|it| it.1.0.contains(part)) {
        print_sharing(
            name,
            &trace(mib, row, 64)?,
            args.contains(&"--lines".into()),
        );
    }
    if "revoking".contains(part) {
        println!(
            "\n| revoking from readers | more lines read | more lines written | more instructions | per write, 5% writes | per write, 0.1% writes |\n|---|--:|--:|--:|--:|--:|"
        );
        print_revoking(64)?;
        print_revoking(128)?;
    }
    Ok(())
}

fn main() {
    if let Err(error) = run(&env::args().skip(1).collect::<Vec<_>>()) {
        eprintln!("error: {error}");
        exit(1);
    }
}
