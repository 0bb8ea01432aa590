//! The public choice of a policy, and its text form.

use std::error::Error;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::lru_k::LruK;

/// InnoDB's defaults.
const OLD_SHARE: f64 = 0.37;
const PROMOTE_AFTER: Duration = Duration::from_secs(1);

/// Redis's default.
const SAMPLES: u8 = 5;

const SECOND: u128 = Duration::from_secs(1).as_nanos();

/// The units of a duration in text, largest first, in nanoseconds.
const UNITS: [(&str, u128); 6] = [
    ("h", 3_600 * SECOND),
    ("m", 60 * SECOND),
    ("s", SECOND),
    ("ms", SECOND / 1_000),
    ("us", SECOND / 1_000_000),
    ("ns", 1),
];

/// How a full segment chooses the entry to evict.
///
/// [`Display`](fmt::Display) and [`FromStr`] convert to and from the names given below, for
/// configuration files and flags. Parameters other than the defaults follow the name, after colons.
/// A parameter that is out of range still parses, but building a cache with it fails.
///
/// ```
/// use ringbin::{Cache, Policy};
///
/// let policy: Policy = "lru".parse()?;
/// let cache = Cache::builder(1 << 20).policy(policy).build()?;
/// assert_eq!(Policy::default().to_string(), "s3-fifo");
/// assert_eq!("sampled-lru:10".parse(), Ok(Policy::SampledLru { samples: 10 }));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Policy {
    /// `s3-fifo`: new entries start in a probation queue, so a scan does not flush entries that are in
    /// use. An overwrite counts as a hit. This is the fastest policy, and has the least overhead.
    #[default]
    S3Fifo,
    /// `fifo`: evicts the entry that was written longest ago. A hit changes nothing.
    Fifo,
    /// `lru`: evicts the entry that was read or written longest ago.
    Lru,
    /// `lfu`: evicts the entry with the fewest reads and writes, counted up to 255; among equals,
    /// the one that was used longest ago.
    Lfu,
    /// `midpoint-lru`, or `midpoint-lru:0.5:250ms`: InnoDB's LRU. Newcomers enter the old part of
    /// the list, where victims are taken, and join the young part if they are used again after a
    /// wait. Unless the wait is zero, every call reads the clock.
    MidpointLru {
        /// The old part's minimum share of the cache: above 0 and below 1. The default is 0.37.
        old_share: f64,
        /// The wait, rounded up to a millisecond. The default is one second. In text it is a whole
        /// number of `ns`, `us`, `ms`, `s`, `m` or `h`.
        promote_after: Duration,
    },
    /// `sampled-lru`, or `sampled-lru:10`: Redis's approximation of LRU, in less memory than
    /// [`Lru`](Self::Lru). Evicts the idlest of the entries that it has sampled.
    SampledLru {
        /// The number of entries that each eviction looks at: at least 1. The default is 5.
        samples: u8,
    },
    /// `2q`: newcomers pass through a FIFO, and only a key that comes back soon after leaving it
    /// enters the main LRU list.
    TwoQueue,
    /// `lru-2`, `lru-3` and so on: evicts the entry whose k-th latest use is oldest. Entries with fewer
    /// than k uses go first, in LRU order. A call takes time logarithmic in the segment's entries.
    LruK {
        /// The number of uses to remember, from 1 (plain LRU) to 8. Each costs memory for every entry.
        k: u8,
    },
    /// `lirs`: keeps the entries whose last two uses were closest together. So when reads loop over
    /// more keys than the cache holds, it keeps a part of the loop.
    Lirs,
}

impl Policy {
    /// Every policy, with its default parameters. Later versions may add to it.
    ///
    /// ```
    /// for &policy in ringbin::Policy::ALL {
    ///     assert_eq!(policy.to_string().parse(), Ok(policy));
    /// }
    /// ```
    pub const ALL: &[Self] = &[
        Self::S3Fifo,
        Self::Fifo,
        Self::Lru,
        Self::Lfu,
        Self::MidpointLru {
            old_share: OLD_SHARE,
            promote_after: PROMOTE_AFTER,
        },
        Self::SampledLru { samples: SAMPLES },
        Self::TwoQueue,
        Self::LruK { k: 2 },
        Self::Lirs,
    ];

    /// Says what is wrong with a parameter that no cache can be built with.
    pub(crate) fn validate(self) -> Result<(), String> {
        Err(match self {
            Self::MidpointLru { old_share, .. } if !(old_share > 0.0 && old_share < 1.0) => {
                format!(
                    "an old_share of {old_share} is out of range for midpoint-lru; use a share above 0 \
                 and below 1, such as {OLD_SHARE}"
                )
            }
            Self::SampledLru { samples: 0 } => format!(
                "sampled-lru cannot choose a victim from 0 samples; use from 1 to 255, such as \
                 {SAMPLES}"
            ),
            Self::LruK { k } if !(1..=LruK::MAX_K).contains(&k) => format!(
                "a k of {k} is out of range for LRU-K; use from 1 to {}, such as 2",
                LruK::MAX_K
            ),
            _ => return Ok(()),
        })
    }

    /// Reads text that is trimmed and in lower case.
    fn parse(text: &str) -> Option<Self> {
        if let Some(&plain) = Self::ALL.iter().find(|policy| policy.to_string() == text) {
            return Some(plain);
        }
        let midpoint = |share: &str, promote_after| {
            let old_share = share.parse().ok()?;
            Some(Self::MidpointLru {
                old_share,
                promote_after,
            })
        };
        match text.split(':').collect::<Vec<_>>()[..] {
            ["midpoint-lru", share] => midpoint(share, PROMOTE_AFTER),
            ["midpoint-lru", share, wait] => midpoint(share, parse_duration(wait)?),
            ["sampled-lru", samples] => Some(Self::SampledLru {
                samples: samples.parse().ok()?,
            }),
            [name] => Some(Self::LruK {
                k: name.strip_prefix("lru-")?.parse().ok()?,
            }),
            _ => None,
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::S3Fifo => f.pad("s3-fifo"),
            Self::Fifo => f.pad("fifo"),
            Self::Lru => f.pad("lru"),
            Self::Lfu => f.pad("lfu"),
            Self::MidpointLru { .. } if Self::ALL.contains(self) => f.pad("midpoint-lru"),
            Self::MidpointLru {
                old_share,
                promote_after,
            } => {
                let wait = format_duration(promote_after);
                f.pad(&format!("midpoint-lru:{old_share}:{wait}"))
            }
            Self::SampledLru { samples: SAMPLES } => f.pad("sampled-lru"),
            Self::SampledLru { samples } => f.pad(&format!("sampled-lru:{samples}")),
            Self::TwoQueue => f.pad("2q"),
            Self::LruK { k } => f.pad(&format!("lru-{k}")),
            Self::Lirs => f.pad("lirs"),
        }
    }
}

impl FromStr for Policy {
    type Err = ParsePolicyError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let policy = Self::parse(&text.trim().to_ascii_lowercase());
        policy.ok_or_else(|| ParsePolicyError { text: text.into() })
    }
}

/// In the largest unit that loses nothing.
fn format_duration(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    let exact = |&(_, size): &(&str, u128)| nanos >= size && nanos.is_multiple_of(size);
    let (unit, size) = UNITS.into_iter().find(exact).unwrap_or(("s", SECOND));
    format!("{}{unit}", nanos / size)
}

fn parse_duration(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let (_, size) = UNITS.into_iter().find(|&(name, _)| name == unit)?;
    let nanos = count.parse::<u128>().ok()?.checked_mul(size)?;
    let seconds = (nanos / SECOND).try_into().ok()?;
    Some(Duration::new(seconds, (nanos % SECOND) as u32))
}

/// Text that names no [`Policy`].
///
/// ```
/// let error = "mru".parse::<ringbin::Policy>().unwrap_err();
/// assert!(error.to_string().contains("s3-fifo, fifo, lru"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParsePolicyError {
    text: String,
}

impl fmt::Display for ParsePolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = Policy::ALL.iter().map(Policy::to_string).collect();
        let (text, names) = (&self.text, names.join(", "));
        write!(
            f,
            "{text:?} is not a policy; choose one of {names}, or give parameters as in \
             midpoint-lru:0.5:250ms (the old part's share, and a whole number of ns, us, ms, s, m \
             or h), sampled-lru:10 (up to {} samples) or lru-3 (k up to {})",
            u8::MAX,
            LruK::MAX_K
        )
    }
}

impl Error for ParsePolicyError {}
