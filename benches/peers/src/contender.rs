//! Who is measured, and how big a cache each is asked for.

use std::fmt;
use std::str::FromStr;

use ringbin::Policy;
use serde::{Deserialize, Serialize};

use crate::common::keys::{KEY_LEN, VALUE_LEN};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Contender {
    Ringbin(Policy),
    QuickCache,
    /// `quick_cache` with keys of a length fixed at compile time, stored in its slots.
    QuickCacheInline,
    Moka,
    Foyer,
    /// `foyer-memory` with its default policy in place of S3-FIFO.
    FoyerLru,
    TinyUfo,
    Segcache,
    Lru,
    DashMap,
    HashMap,
}

impl Contender {
    pub const RINGBIN: Self = Self::Ringbin(Policy::S3Fifo);
    pub const RINGBIN_LRU: Self = Self::Ringbin(Policy::Lru);

    /// The usual rivals, with the name that selects each.
    pub const OTHERS: [(Self, &str); 9] = [
        (Self::Lru, "lru"),
        (Self::QuickCache, "quick_cache"),
        (Self::QuickCacheInline, "quick_cache:inline"),
        (Self::Moka, "moka"),
        (Self::Foyer, "foyer-memory"),
        (Self::TinyUfo, "TinyUFO"),
        (Self::Segcache, "segcache"),
        (Self::DashMap, "dashmap"),
        (Self::HashMap, "HashMap"),
    ];

    /// Everyone but ringbin, with the name that selects each.
    fn named() -> impl Iterator<Item = (Self, &'static str)> {
        let variants = [(Self::FoyerLru, "foyer-memory:lru")];
        Self::OTHERS.into_iter().chain(variants)
    }

    pub fn is_ringbin(self) -> bool {
        matches!(self, Self::Ringbin(_))
    }

    /// Whether it is a plain map, which never evicts.
    pub fn is_baseline(self) -> bool {
        matches!(self, Self::DashMap | Self::HashMap)
    }

    /// The name that tables and charts show.
    pub fn label(self) -> String {
        match self {
            Self::Ringbin(policy) if self != Self::RINGBIN => format!("ringbin, {policy}"),
            Self::QuickCacheInline => "quick_cache, inline keys".into(),
            Self::FoyerLru => "foyer-memory, lru".into(),
            Self::DashMap | Self::HashMap => format!("{self} (never evicts)"),
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::RINGBIN => f.write_str("ringbin"),
            Self::Ringbin(policy) => write!(f, "ringbin:{policy}"),
            _ => {
                let listed = Self::named().find(|(other, _)| other == self);
                f.write_str(listed.expect("everyone else is named").1)
            }
        }
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "ringbin" {
            return Ok(Self::RINGBIN);
        }
        if let Some(policy) = text.strip_prefix("ringbin:") {
            return policy
                .parse()
                .map(Self::Ringbin)
                .map_err(|error| error.to_string());
        }
        match Self::named().find(|(_, name)| name.eq_ignore_ascii_case(text)) {
            Some((other, _)) => Ok(other),
            None => {
                let names: Vec<_> = Self::named().map(|(_, name)| name).collect();
                let names = names.join(", ");
                Err(format!(
                    "no cache is called `{text}`; choose from ringbin, ringbin:POLICY, {names}"
                ))
            }
        }
    }
}

impl From<Contender> for String {
    fn from(contender: Contender) -> Self {
        contender.to_string()
    }
}

impl TryFrom<String> for Contender {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// How closely a cache is sized to its number of entries.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fit {
    /// With room to spare, so that they all stay however unevenly they hash to shards.
    Roomy,
    /// That many, as nearly as the cache's usual way of sizing gets.
    Snug,
    /// Never one more, for comparing policies.
    Exact,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub entries: usize,
    pub value_len: usize,
    pub fit: Fit,
    /// Applies to ringbin; the others take what the allocator gives them.
    pub huge_pages: bool,
}

impl Shape {
    pub fn new(entries: usize, fit: Fit) -> Self {
        Self {
            entries,
            value_len: VALUE_LEN,
            fit,
            huge_pages: true,
        }
    }

    /// The number of entries that the cache must have room for.
    pub fn room(self) -> usize {
        // Three standard deviations in each of 256 shards; in a small cache, that is over an
        // eighth.
        let unevenness = 3 * (256 * self.entries).isqrt();
        match self.fit {
            Fit::Roomy => self.entries + unevenness.max(self.entries / 8),
            Fit::Snug | Fit::Exact => self.entries,
        }
    }

    pub fn entry_len(self) -> usize {
        KEY_LEN + self.value_len
    }
}
