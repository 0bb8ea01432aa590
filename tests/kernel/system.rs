//! What the tests ask of the kernel.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{env, ptr, thread};

const PAGE: usize = 4 << 10;
const HUGE: usize = 2 << 20;

/// The bytes that a line of the process's totals gives.
fn total(name: &str) -> usize {
    let totals = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let (_, rest) = totals.split_once(name).unwrap();
    let kibibytes = rest.split_whitespace().next().unwrap();
    kibibytes.parse::<usize>().unwrap() << 10
}

/// The process's anonymous memory, without what it has discarded of huge pages.
pub fn resident() -> usize {
    total("Anonymous:")
}

/// The part of that which is in whole huge pages.
pub fn resident_huge() -> usize {
    total("AnonHugePages:")
}

/// The anonymous huge pages of all processes together.
fn all_huge_pages() -> Option<usize> {
    let path = "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon";
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// Whether the system's count of huge pages moves while this program does nothing.
pub fn others_use_huge_pages() -> bool {
    let first = all_huge_pages();
    (0..100).any(|_| {
        thread::sleep(Duration::from_millis(10));
        all_huge_pages() != first
    })
}

/// A way to count the process's anonymous memory, with each huge page in full if any of it is in use.
#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    /// From its own page tables, which takes privileges. No other program disturbs it.
    Own,
    /// From the system's count, which has every other program's huge pages too. It counts the used part
    /// of a partly discarded one twice.
    SystemWide,
}

impl Count {
    /// Set `RINGBIN_TEST_SYSTEM_WIDE` to count as a user without privileges does.
    pub fn best() -> Option<Self> {
        match env::var_os("RINGBIN_TEST_SYSTEM_WIDE").is_none() && own().is_some() {
            true => Some(Self::Own),
            false => all_huge_pages().map(|_| Self::SystemWide),
        }
    }

    pub fn held(self) -> usize {
        match self {
            Self::Own => own().unwrap(),
            Self::SystemWide => all_huge_pages().unwrap() * HUGE + resident() - resident_huge(),
        }
    }
}

fn own() -> Option<usize> {
    // Bits of an entry in `pagemap`. Only the shared page of zeros is present and not exclusive here.
    const PRESENT_AND_EXCLUSIVE: u64 = 1 << 63 | 1 << 56;
    const NUMBER: u64 = (1 << 55) - 1;
    // Bits of an entry in `kpageflags`.
    const TAIL_OF_HUGE: u64 = 1 << 16 | 1 << 22;
    const PER_HUGE: u64 = (HUGE / PAGE) as u64;

    // SAFETY: it only reads a constant of the system.
    if unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize != PAGE {
        return None;
    }
    let flags = File::open("/proc/kpageflags").ok()?;
    let table = File::open("/proc/self/pagemap").ok()?;
    // How many pages the process has in each huge page's worth of physical memory.
    let mut frames = HashMap::<u64, usize>::new();
    for line in fs::read_to_string("/proc/self/maps").ok()?.lines() {
        let fields: Vec<_> = line.split_whitespace().collect();
        if !fields[1].starts_with("rw") || fields[4] != "0" {
            continue;
        }
        let (start, end) = fields[0].split_once('-')?;
        let [start, end] = [start, end].map(|at| usize::from_str_radix(at, 16).unwrap() / PAGE);
        let mut buffer = [0; 32 << 10];
        for first in (start..end).step_by(buffer.len() / 8) {
            let entries = &mut buffer[..((end - first) * 8).min(32 << 10)];
            table.read_exact_at(entries, first as u64 * 8).ok()?;
            for &entry in entries.as_chunks().0 {
                let entry = u64::from_ne_bytes(entry);
                if entry & PRESENT_AND_EXCLUSIVE == PRESENT_AND_EXCLUSIVE {
                    // Without privileges, every number reads as zero.
                    let number = Some(entry & NUMBER).filter(|&number| number > 0)?;
                    *frames.entry(number / PER_HUGE).or_default() += 1;
                }
            }
        }
    }
    let held = frames.into_iter().map(|(frame, pages)| {
        // In a frame of smaller pages, of any size, the middle one is no tail.
        let (middle, mut bits) = (frame * PER_HUGE + PER_HUGE / 2, [0; 8]);
        flags.read_exact_at(&mut bits, middle * 8).ok()?;
        let is_huge = u64::from_ne_bytes(bits) & TAIL_OF_HUGE == TAIL_OF_HUGE;
        Some(if is_huge { HUGE } else { pages * PAGE })
    });
    held.sum()
}

/// Whether the process may lock `len` bytes of address space.
pub fn may_lock(len: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: nothing else knows of this mapping.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), len, libc::PROT_READ, flags, -1, 0);
        start != libc::MAP_FAILED && {
            let is_locked = libc::syscall(libc::SYS_mlock2, start, len, libc::MLOCK_ONFAULT) == 0;
            libc::munmap(start, len);
            is_locked
        }
    }
}

/// Locks all present and future memory, with `more` flags.
pub fn lock_all(more: i32) {
    // SAFETY: locking changes no byte.
    let outcome = unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | more) };
    assert_eq!(outcome, 0);
}

pub fn unlock_all() {
    // SAFETY: unlocking changes no byte.
    assert_eq!(unsafe { libc::munlockall() }, 0);
}

/// The part of the process's memory that is resident and locked.
pub fn locked() -> usize {
    total("Locked:")
}

/// Makes `madvise` do nothing in this thread from now on, and give `error`, or success if that is zero.
/// Says whether it could.
pub fn disable_madvise(error: i32) -> bool {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_ulong};

    let step = |code: u32, k, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        // The number of the call comes first.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, libc::SYS_madvise as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | error as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    let [on, none, mode]: [c_ulong; 3] = [1, 0, libc::SECCOMP_MODE_FILTER.into()];
    // SAFETY: the program outlives the call, which copies it. The advice is about no bytes.
    unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, none, none, none) == 0
            && libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) == 0
            && (libc::madvise(ptr::null_mut(), 0, libc::MADV_NORMAL) != 0) == (error != 0)
    }
}

/// What the allocator keeps of freed memory, which is the program's to use and no cache's.
pub fn freed() -> usize {
    // SAFETY: it only reads the allocator's counts.
    #[cfg(target_env = "gnu")]
    return unsafe { libc::mallinfo2() }.fordblks;
    #[cfg(not(target_env = "gnu"))]
    0
}

/// The bytes of address space that the process has.
pub fn mapped() -> usize {
    let sizes = fs::read_to_string("/proc/self/statm").unwrap();
    let pages: usize = sizes.split(' ').next().unwrap().parse().unwrap();
    // SAFETY: it only reads a setting.
    pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize
}

/// Lets the process map only so many `more` bytes.
pub fn limit_address_space(more: usize) {
    let most = (mapped() + more) as libc::rlim_t;
    let limit = libc::rlimit {
        rlim_cur: most,
        rlim_max: most,
    };
    // SAFETY: it reads `limit` and nothing else.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
}
