//! The calls to the system that concern pages.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapOptions, MmapRaw};

static HAS_REFUSED: AtomicBool = AtomicBool::new(false);

/// The bytes of an ordinary page, where pages can be given back one by one.
pub fn page_size() -> Option<usize> {
    // SAFETY: it only reads a constant of the system.
    #[cfg(unix)]
    return usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok();
    #[cfg(not(unix))]
    None
}

/// False once the system has refused to take a page back, as a sandbox may.
#[inline]
pub fn takes_pages_back() -> bool {
    !HAS_REFUSED.load(Relaxed)
}

/// The size of a page, if a trial shows that the system takes pages back. Some only say that they do, as
/// QEMU did before 7.1.
pub fn lending_page() -> Option<usize> {
    static TRIAL: LazyLock<Option<usize>> = LazyLock::new(|| {
        let page = page_size()?;
        let raw = map(page, false).ok()?;
        let start = raw.as_mut_ptr();
        // SAFETY: nothing else knows of this mapping.
        let is_zeroed = unsafe {
            start.write_volatile(1);
            give_back(start.expose_provenance()..start.addr() + page) && start.read_volatile() == 0
        };
        is_zeroed.then_some(page)
    });
    TRIAL.filter(|_| takes_pages_back())
}

/// The size of a huge page, unless the system has none or is set never to use them. The call that
/// gathers one would ignore that setting.
pub fn huge_page_size() -> Option<usize> {
    static SIZE: LazyLock<Option<usize>> = LazyLock::new(|| {
        // It is what one page of eight-byte table entries maps.
        let page = page_size().filter(|_| cfg!(target_os = "linux"))?;
        let size = page * (page / size_of::<u64>());
        let read = |name: &str| {
            std::fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{name}")).ok()
        };
        let own = read(&format!("hugepages-{}kB/enabled", size >> 10));
        (!is_never(own, read("enabled"))).then_some(size)
    });
    *SIZE
}

/// The setting for one size of page may leave the choice to the general one.
fn is_never(own: Option<String>, general: Option<String>) -> bool {
    let setting = own.filter(|own| !own.contains("[inherit]")).or(general);
    setting.is_some_and(|setting| setting.contains("[never]"))
}

/// Maps `len` zeroed bytes, none of which is resident yet. A `sparse` mapping will never be used in full,
/// so the system is asked to set nothing aside for it.
pub fn map(len: usize, sparse: bool) -> io::Result<MmapRaw> {
    let mut options = MmapOptions::new();
    if sparse {
        options.no_reserve_swap();
    }
    // After `mlockall` a new mapping is resident at once, unless it grows from one that is locked lazily.
    #[cfg(target_os = "linux")]
    if let Some(mut seed) = linux::locked_page(&options) {
        // SAFETY: nothing else knows of this mapping.
        unsafe { seed.remap(len, memmap2::RemapOptions::new().may_move(true))? };
        return Ok(seed);
    }
    Ok(options.len(len).map_anon()?.into())
}

/// What can be asked for without changing any byte. A system may ignore all of it.
#[derive(Clone, Copy)]
pub enum Advice {
    Huge,
    Small,
    /// Gather the pages that are in use into a huge one, which Linux does since 6.1.
    Collapse,
    /// Cut this huge page up. Otherwise it would stay allocated for as long as any part is in use.
    Split,
    /// Supply the pages now, which Linux does since 5.14.
    Populate,
}

/// `span` should be whole pages of one of our mappings.
pub fn advise(_span: Range<usize>, _advice: Advice) {
    #[cfg(target_os = "linux")]
    // SAFETY: none of these changes a byte.
    let _ = unsafe {
        match _advice {
            Advice::Huge => linux::advise(&_span, libc::MADV_HUGEPAGE),
            Advice::Small => linux::advise(&_span, libc::MADV_NOHUGEPAGE),
            Advice::Collapse => linux::advise(&_span, linux::MADV_COLLAPSE),
            Advice::Populate => linux::advise(&_span, libc::MADV_POPULATE_WRITE),
            // Linux splits a huge page when it is told that a part is cold.
            Advice::Split => linux::unlocked(&_span, || {
                linux::advise(&(_span.start.._span.start + 1), libc::MADV_COLD)
            }),
        }
    };
}

/// Gives `pages` back to the system, and says whether it took them. They then read as zero.
///
/// # Safety
///
/// They must be whole pages of one of our mappings, and nothing may be borrowing their bytes.
pub unsafe fn discard(pages: Range<usize>) -> bool {
    // SAFETY: by the caller's word.
    lending_page().is_some() && unsafe { give_back(pages) }
}

/// # Safety
///
/// As for [`discard`].
unsafe fn give_back(_pages: Range<usize>) -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: nothing can see the pages change.
    let is_done = linux::unlocked(&_pages, || unsafe {
        linux::advise(&_pages, libc::MADV_DONTNEED)
    })
    .is_ok();
    // On macOS and the BSDs that advice frees nothing, but mapping the pages afresh does.
    #[cfg(all(unix, not(target_os = "linux")))]
    // SAFETY: as above, and the new pages have the rights of the old.
    let is_done = unsafe {
        let start = std::ptr::with_exposed_provenance_mut(_pages.start);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANON;
        libc::mmap(
            start,
            _pages.len(),
            libc::PROT_READ | libc::PROT_WRITE,
            flags,
            -1,
            0,
        ) == start
    };
    #[cfg(not(unix))]
    let is_done = false;
    if !is_done {
        HAS_REFUSED.store(true, Relaxed);
    }
    is_done
}

#[cfg(target_os = "linux")]
mod linux {
    use std::ptr::with_exposed_provenance_mut as pointer;

    use super::{MmapOptions, MmapRaw, Range, io};

    /// `libc` has this only for glibc.
    pub const MADV_COLLAPSE: i32 = 25;

    /// # Safety
    ///
    /// If `advice` changes bytes, nothing may be borrowing those of `span`.
    pub unsafe fn advise(span: &Range<usize>, advice: i32) -> io::Result<()> {
        // SAFETY: by the caller's word.
        match unsafe { libc::madvise(pointer(span.start), span.len(), advice) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// A new page that is locked lazily, if the process locks new memory.
    pub fn locked_page(options: &MmapOptions) -> Option<MmapRaw> {
        let page: MmapRaw = options.clone().len(1).map_anon().ok()?.into();
        let span = page.as_ptr().expose_provenance()..page.as_ptr().addr() + 1;
        // SAFETY: nothing else knows of this mapping.
        let outcome = unsafe { advise(&span, libc::MADV_DONTNEED) };
        (is_locked(outcome) && lock_lazily(&span)).then_some(page)
    }

    fn is_locked(outcome: io::Result<()>) -> bool {
        outcome.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    }

    /// Locks each page of `span` from when it is first touched.
    fn lock_lazily(span: &Range<usize>) -> bool {
        // SAFETY: locking changes no byte.
        unsafe {
            libc::syscall(
                libc::SYS_mlock2,
                span.start,
                span.len(),
                libc::MLOCK_ONFAULT,
            ) == 0
        }
    }

    /// Makes `call`, and if the pages of `span` are locked, makes it again while they are not.
    pub fn unlocked(span: &Range<usize>, call: impl Fn() -> io::Result<()>) -> io::Result<()> {
        call().or_else(|error| {
            let kind = error.kind();
            // SAFETY: unlocking changes no byte.
            let unlock = || unsafe { libc::munlock(pointer(span.start), span.len()) == 0 };
            match is_locked(Err(error)) && unlock() {
                true => call().inspect(|()| _ = lock_lazily(span)),
                false => Err(kind.into()),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_are_off_if_the_setting_that_governs_their_size_says_never() {
        let (on, off) = ("always [madvise] never", "always madvise [never]");
        let is_never =
            |own: Option<&str>, general: &str| is_never(own.map(Into::into), Some(general.into()));
        assert!(
            is_never(None, off)
                && is_never(Some("[inherit] never"), off)
                && is_never(Some(off), on)
        );
        assert!(!is_never(None, on) && !is_never(Some(on), off));
    }
}
