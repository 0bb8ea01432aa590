//! An anonymous mapping, and what the system is told about its pages.
//!
//! A huge page is resident as a whole. So one is asked for only where its owner wants it and no
//! part of it has been lent elsewhere, since that must stay with the system.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;

use memmap2::MmapRaw;
use parking_lot::Mutex;

use super::system::{self, Advice, advise, huge_page_size, page_size};

/// How the system should back a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// Ordinary pages, each supplied when it is first touched.
    Small,
    /// Huge pages where the system has them, each supplied when it is first touched.
    Huge,
    /// Ordinary pages, and huge ones wherever they come to be [wanted](Mapping::want_huge).
    Auto,
    /// None at all: a few lines from the allocator, for a cache that is disabled.
    Unmapped,
}

/// The state of one huge page's worth of a mapping.
#[derive(Clone, Copy)]
struct Frame {
    /// The bytes of it that are the system's, and must stay so.
    lent: u32,
    wanted: bool,
    /// Whether the system may have made it a huge page since it was last split.
    may_be_whole: bool,
}

impl Frame {
    fn is_huge(self) -> bool {
        self.wanted && self.lent == 0
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "regions reach it by its address")] [AtomicU64; 8]);

enum Memory {
    Mapped(MmapRaw),
    Allocated(Box<[Line]>),
}

pub struct Mapping {
    memory: Memory,
    pages: Pages,
    /// One for each huge page that lies wholly inside.
    frames: Mutex<Box<[Frame]>>,
}

impl Mapping {
    /// Maps `len` zeroed bytes, aligned to a page. A `sparse` mapping will never be used in full,
    /// so the system is asked to set nothing aside for it.
    pub fn new(len: usize, pages: Pages, sparse: bool) -> io::Result<Self> {
        let mut mapping = Self {
            memory: match pages {
                Pages::Unmapped => Memory::Allocated(
                    (0..len.div_ceil(size_of::<Line>()))
                        .map(|_| Line::default())
                        .collect(),
                ),
                _ => Memory::Mapped(system::map(len, sparse)?),
            },
            pages,
            frames: Mutex::default(),
        };
        let wanted = pages == Pages::Huge;
        if pages != Pages::Unmapped {
            advise(
                mapping.span(),
                if wanted { Advice::Huge } else { Advice::Small },
            );
        }
        if let (Pages::Huge | Pages::Auto, Some(huge)) = (pages, huge_page_size()) {
            let count = whole(mapping.span(), huge).len() / huge;
            let mut frames = Vec::new();
            frames.try_reserve_exact(count)?;
            frames.resize(
                count,
                Frame {
                    lent: 0,
                    wanted,
                    may_be_whole: wanted,
                },
            );
            *mapping.frames.get_mut() = frames.into();
        }
        Ok(mapping)
    }

    /// The heap that a mapping of `len` takes.
    pub fn overhead(len: usize) -> usize {
        size_of::<Self>() + huge_page_size().map_or(0, |huge| len / huge * size_of::<Frame>())
    }

    pub fn start(&self) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.span().start)
    }

    /// Its addresses, from which pointers may be made.
    pub fn span(&self) -> Range<usize> {
        let (start, len) = match &self.memory {
            Memory::Mapped(raw) => (raw.as_mut_ptr().expose_provenance(), raw.len()),
            Memory::Allocated(lines) => (lines.as_ptr().expose_provenance(), size_of_val(&**lines)),
        };
        start..start + len
    }

    /// Makes the next frame that touches `span` a huge page if it can be, and says whether there was any.
    /// Each takes a copy of what is in use there, so a caller asks for one at a time.
    pub fn want_huge(&self, span: Range<usize>) -> bool {
        let mut next = None;
        self.edit_frames(span, |frame, at| {
            if self.pages == Pages::Auto && !frame.wanted && frame.lent == 0 && next.is_none() {
                (frame.wanted, next) = (true, Some(at));
            }
        });
        // Should a part be lent meanwhile, the advice that comes with that stops this.
        next.map(|at| advise(at, Advice::Collapse)).is_some()
    }

    /// Says that the addresses in `span` are not worth huge pages.
    pub fn want_small(&self, span: Range<usize>) {
        self.edit_frames(span, |frame, _| frame.wanted &= self.pages != Pages::Auto);
    }

    /// How many frames that touch `span` could be made huge pages.
    pub fn could_be_huge(&self, span: Range<usize>) -> usize {
        let mut count = 0;
        self.edit_frames(span, |frame, _| {
            count += usize::from(!frame.wanted && frame.lent == 0)
        });
        count
    }

    /// Records that `span` is now lent, or no longer is.
    pub fn set_lent(&self, span: Range<usize>, is_lent: bool) {
        self.edit_frames(span.clone(), |frame, at| {
            let bytes = (at.end.min(span.end) - at.start.max(span.start)) as u32;
            frame.lent = if is_lent {
                frame.lent + bytes
            } else {
                frame.lent - bytes
            };
            // Its owner asks again, and then it is gathered.
            frame.wanted &= self.pages != Pages::Auto || frame.lent > 0;
        });
    }

    /// `edit` gets each frame that touches `span`, with its addresses.
    fn edit_frames(&self, span: Range<usize>, mut edit: impl FnMut(&mut Frame, Range<usize>)) {
        let Some(huge) = huge_page_size().filter(|_| !span.is_empty()) else {
            return;
        };
        let first = self.span().start.next_multiple_of(huge);
        let [from, to] = [span.start, span.end].map(|at| at.saturating_sub(first));
        let mut frames = self.frames.lock();
        let touched = frames.iter_mut().enumerate().take(to.div_ceil(huge));
        for (number, frame) in touched.skip(from / huge) {
            let (was_huge, span) = (
                frame.is_huge(),
                first + number * huge..first + (number + 1) * huge,
            );
            edit(frame, span.clone());
            frame.may_be_whole |= frame.is_huge();
            if frame.is_huge() != was_huge {
                advise(
                    span,
                    if was_huge {
                        Advice::Small
                    } else {
                        Advice::Huge
                    },
                );
            }
        }
    }

    /// Gives the whole pages in `span` back to the system, and says which bytes now read as zero.
    ///
    /// # Safety
    ///
    /// `span` must be inside the mapping, and nothing may be borrowing its bytes.
    pub unsafe fn discard(&self, span: Range<usize>) -> Range<usize> {
        let pages = page_size().map_or(0..0, |page| whole(span.clone(), page));
        if self.pages != Pages::Small {
            self.edit_frames(pages.clone(), |frame, at| {
                let is_partial = at.start < pages.start || pages.end < at.end;
                if std::mem::take(&mut frame.may_be_whole) && is_partial {
                    advise(at, Advice::Split);
                }
            });
        }
        // SAFETY: the pages are inside `span`.
        match !pages.is_empty() && unsafe { system::discard(pages.clone()) } {
            true => pages,
            false => span.start..span.start,
        }
    }
}

/// The part of `span` that is whole, aligned units.
pub fn whole(span: Range<usize>, unit: usize) -> Range<usize> {
    let start = span.start.next_multiple_of(unit);
    start..(span.end / unit * unit).max(start)
}
