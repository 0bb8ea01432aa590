//! An anonymous mapping, and what the system is told about its pages.
//!
//! A huge page is resident as a whole. So one is asked for only where its owner wants it and no
//! part of it has been lent elsewhere, since that must stay with the system.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;

use memmap2::{MmapOptions, MmapRaw};
use parking_lot::Mutex;

/// How the system should back a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// Ordinary pages, each supplied when it is first touched.
    Small,
    /// Huge pages where the system has them, each supplied when it is first touched.
    Huge,
    /// Ordinary pages, and huge ones wherever they come to be [wanted](Mapping::want_huge).
    Auto,
    /// Ordinary pages supplied at once, for scratch space that is about to be filled.
    Eager,
}

/// The bytes of an ordinary page, where pages can be given back one by one.
pub fn page_size() -> Option<usize> {
    // SAFETY: it only reads a constant of the system.
    #[cfg(unix)]
    return usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok();
    #[cfg(not(unix))]
    None
}

/// A huge page is what one page of eight-byte table entries maps.
fn huge_page_size() -> Option<usize> {
    let page = page_size().filter(|_| cfg!(target_os = "linux"))?;
    Some(page * (page / size_of::<u64>()))
}

/// The state of one huge page's worth of a mapping.
#[derive(Clone, Copy)]
struct Frame {
    loans: u16,
    wanted: bool,
}

impl Frame {
    fn is_huge(self) -> bool {
        self.wanted && self.loans == 0
    }
}

pub struct Mapping {
    raw: MmapRaw,
    pages: Pages,
    /// One for each huge page that lies wholly inside.
    frames: Mutex<Vec<Frame>>,
}

impl Mapping {
    /// Maps `len` zeroed bytes, aligned to a page. A `sparse` mapping will never be used in full,
    /// so the system is asked to set nothing aside for it.
    pub fn new(len: usize, pages: Pages, sparse: bool) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        if pages == Pages::Eager {
            options.populate();
        }
        if sparse {
            options.no_reserve_swap();
        }
        let mut mapping = Self {
            raw: options.len(len).map_anon()?.into(),
            pages,
            frames: Mutex::default(),
        };
        let wanted = pages == Pages::Huge;
        if pages != Pages::Eager {
            mapping.advise_huge(mapping.span(), wanted);
        }
        if let (Pages::Huge | Pages::Auto, Some(huge)) = (pages, huge_page_size()) {
            let count = whole(mapping.span(), huge).len() / huge;
            let frames = mapping.frames.get_mut();
            frames.try_reserve_exact(count)?;
            frames.resize(count, Frame { loans: 0, wanted });
        }
        Ok(mapping)
    }

    /// The heap that a mapping of `len` takes.
    pub fn overhead(len: usize) -> usize {
        size_of::<Self>() + huge_page_size().map_or(0, |huge| len / huge * size_of::<Frame>())
    }

    pub fn start(&self) -> *mut u8 {
        self.raw.as_mut_ptr()
    }

    /// Its addresses, from which pointers may be made.
    pub fn span(&self) -> Range<usize> {
        let start = self.start().expose_provenance();
        start..start + self.raw.len()
    }

    /// Says whether the addresses in `span` are used enough to be worth huge pages.
    pub fn want_huge(&self, span: Range<usize>, wanted: bool) {
        if self.pages == Pages::Auto {
            self.edit_frames(span, |frame| frame.wanted = wanted);
        }
    }

    /// Records that `old`, which was lent, is now `new`. Either may be empty.
    pub fn move_loan(&self, old: Range<usize>, new: Range<usize>) {
        if old != new {
            self.edit_frames(new, |frame| frame.loans = frame.loans.wrapping_add(1));
            self.edit_frames(old, |frame| frame.loans = frame.loans.wrapping_sub(1));
        }
    }

    fn edit_frames(&self, span: Range<usize>, edit: impl Fn(&mut Frame)) {
        let Some(huge) = huge_page_size().filter(|_| !span.is_empty()) else {
            return;
        };
        let first = self.span().start.next_multiple_of(huge);
        let [from, to] = [span.start, span.end].map(|at| at.saturating_sub(first));
        let mut frames = self.frames.lock();
        let touched = frames.iter_mut().enumerate().take(to.div_ceil(huge));
        for (number, frame) in touched.skip(from / huge) {
            let was_huge = frame.is_huge();
            edit(frame);
            if frame.is_huge() != was_huge {
                let span = first + number * huge..first + (number + 1) * huge;
                self.advise_huge(span.clone(), !was_huge);
                if !was_huge {
                    self.collapse(span);
                }
            }
        }
    }

    /// Only advice: a kernel without huge pages refuses it, and the mapping works as it is.
    fn advise_huge(&self, _span: Range<usize>, _huge: bool) {
        #[cfg(target_os = "linux")]
        {
            use memmap2::Advice::{HugePage, NoHugePage};
            let (advice, at) = (if _huge { HugePage } else { NoHugePage }, _span.start);
            let _ = (self.raw).advise_range(advice, at - self.span().start, _span.len());
        }
    }

    /// Gathers pages that are already in use into a huge one. Before Linux 6.1 that is left to the
    /// kernel's own slow sweep.
    fn collapse(&self, _span: Range<usize>) {
        #[cfg(target_os = "linux")]
        {
            const MADV_COLLAPSE: i32 = 25;
            let start = self.start().with_addr(_span.start).cast();
            // SAFETY: the span is inside the mapping, and this advice changes none of its bytes.
            unsafe { libc::madvise(start, _span.len(), MADV_COLLAPSE) };
        }
    }

    /// Has the system supply the pages of `span` now. Only advice, which Linux takes since 5.14.
    pub fn populate(&self, _span: Range<usize>) {
        #[cfg(target_os = "linux")]
        {
            let (advice, at) = (memmap2::Advice::PopulateWrite, _span.start);
            let _ = (self.raw).advise_range(advice, at - self.span().start, _span.len());
        }
    }

    /// Gives the whole pages in `span` back to the system, and says which bytes now read as zero.
    ///
    /// # Safety
    ///
    /// `span` must be inside the mapping, and nothing may be borrowing its bytes.
    pub unsafe fn discard(&self, span: Range<usize>) -> Range<usize> {
        #[cfg(unix)]
        if let Some(pages) = page_size().map(|page| whole(span.clone(), page))
            && !pages.is_empty()
        {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            let at = pages.start - self.span().start;
            // SAFETY: the pages are inside `span`, so nothing can see them change.
            let done = unsafe { self.raw.unchecked_advise_range(advice, at, pages.len()) };
            if done.is_ok() && cfg!(target_os = "linux") {
                return pages;
            }
        }
        span.start..span.start
    }
}

/// The part of `span` that is whole, aligned units.
pub fn whole(span: Range<usize>, unit: usize) -> Range<usize> {
    let start = span.start.next_multiple_of(unit);
    start..(span.end / unit * unit).max(start)
}
