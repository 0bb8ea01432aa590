//! S3-FIFO (Yang et al., SOSP 2023), on the rings themselves, with no links, and made adaptive.
//!
//! Newcomers enter probation, the paper's small queue. One that is read there moves on to main,
//! which gives an entry another lap for each hit, up to three. The rest are evicted, and a ghost
//! table remembers them.
//!
//! The rings keep their shares, so all that adapts is who gets into main. Time is counted in epochs, in
//! each of which half a cacheful is inserted. To the textbook rules this adds:
//!
//! 1. **A burst is one use.** Reads that come together say little about the future. So a hit in
//!    the newest quarter of probation does not count, and a third hit counts only in a later epoch.
//! 2. **A key that returns must beat main's last victim.** It enters main directly only if it was
//!    used more recently than that victim, as in LIRS (Jiang and Zhang, SIGMETRICS 2002).
//!    Otherwise a loop larger than the cache would push out each entry just before its turn.
//! 3. **Main takes unread entries when that pays**, at an [admission] rate that
//!    [miniatures](crate::sampling) measure. At zero main is *shut*. At one it is *open*, and the two
//!    rings act as one clock that gives a single lap for any number of hits, which is close to LRU.
//! 4. **A scan shuts main.** After a run of misses with next to no sign of reuse, rules 2 and 3
//!    admit nothing. The admission rate takes too long to sink, and the ghost table has false
//!    matches.
//! 5. **The first fill is free.** Until something is evicted every hit counts, and what probation has
//!    no room for goes to main. So a loop keeps its beginning. When a load that opened main has ended,
//!    main is filled once more, around the entries that have been hit twice.
//! 6. **Size counts, when it is bytes that are short**, unless main is open. A hit earns a small entry
//!    more laps than a large one, rule 2 lets it stay away for longer, and some of the smallest enter main unread.

mod admission;
mod ghost;
mod rules;
mod weight;

pub use self::admission::Admission;
pub use self::rules::{S3Fifo, Verdict};
