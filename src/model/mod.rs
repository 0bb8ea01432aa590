//! Plain models of the cache and of a ring, and drivers that hold the real ones to them.
//!
//! A run is decided by a string of bytes. The tests here draw those from a seed, and the fuzz
//! targets from the fuzzer, so that both run the same code.

mod choices;
#[cfg(all(test, not(shuttle)))]
mod curve;
#[cfg(test)]
mod extremes;
mod holder;
mod life;
mod load;
mod op;
#[cfg(all(test, not(shuttle)))]
mod pauses;
mod reference;
mod ring;
mod saved;
#[cfg(all(test, shuttle))]
mod schedules;
mod script;
mod setup;
mod skim;
#[cfg(test)]
mod textbook;
mod trial;
mod watch;

use self::choices::Choices;
use self::setup::Setup;
use crate::Policy;

/// Panics if the cache that `bytes` describe, put through the calls that they describe, departs
/// from the reference.
pub fn trial(bytes: &[u8]) {
    let mut choices = Choices::new(bytes);
    let setup = Setup::choose_widely(choices.pick(Policy::ALL), &mut choices);
    trial::run(&setup, &mut choices);
}

/// The same run as [`trial()`], with only the checks that cost little.
pub fn skim(bytes: &[u8]) {
    let mut choices = Choices::new(bytes);
    let setup = Setup::choose_widely(choices.pick(Policy::ALL), &mut choices);
    skim::run(&setup, &mut choices);
}

/// Panics if a ring, put through the calls that `bytes` describe, departs from a queue.
pub fn ring(bytes: &[u8]) {
    ring::run(&mut Choices::new(bytes));
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::panic;

    use super::trial::Sight;
    use super::*;

    /// Gives `len` random bytes to `run` for each seed, and names the seed that fails.
    /// `RINGBIN_EFFORT` multiplies the number of seeds.
    fn for_each_seed(seeds: u64, len: usize, mut run: impl FnMut(&[u8])) {
        let effort = std::env::var("RINGBIN_EFFORT").map_or(1, |times| times.parse().unwrap());
        let mut bytes = vec![0; len];
        for seed in 0..seeds * effort {
            fastrand::Rng::with_seed(seed).fill(&mut bytes);
            let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| run(&bytes)));
            assert!(outcome.is_ok(), "seed {seed} of {len} bytes");
        }
    }

    #[test]
    fn every_policy_agrees_with_the_reference() {
        for &policy in Policy::ALL {
            let mut seen = BTreeSet::new();
            for_each_seed(40, 1_000, |bytes| {
                let choices = &mut Choices::new(bytes);
                seen.append(&mut trial::run(&Setup::choose(policy, choices), choices));
            });
            assert_eq!(seen, Sight::ALL.into(), "runs too tame for {policy}");
        }
    }

    #[test]
    fn longer_runs_give_no_wrong_value() {
        for_each_seed(200, 5_000, |bytes| {
            let choices = &mut Choices::new(bytes);
            skim::run(&Setup::choose(choices.pick(Policy::ALL), choices), choices);
        });
    }

    #[test]
    fn loads_snapshots_and_the_curve_give_no_wrong_value() {
        for_each_seed(40, 1_500, skim);
    }

    #[test]
    fn loads_and_restores_agree_with_the_reference() {
        for_each_seed(10, 600, trial);
    }

    #[test]
    fn any_bytes_describe_a_run() {
        for bytes in [&[][..], &[0; 200], &[u8::MAX; 200]] {
            trial(bytes);
            skim(bytes);
            ring(bytes);
        }
    }

    #[test]
    fn a_ring_agrees_with_a_queue() {
        for_each_seed(300, 1_000, ring);
    }
}
