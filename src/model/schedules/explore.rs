//! Running a scenario under many schedules.

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::thread::{self, JoinHandle};
use shuttle::{Config, Runner};

use crate::{Builder, Cache, Policy};

const SEED: u64 = 1;
/// For each of the two schedulers, unless `RINGBIN_SCHEDULES` says otherwise.
const SCHEDULES: usize = 5_000;
/// The most ill-timed switches that a bug may need and still be searched for.
const DEPTH: usize = 4;

pub fn explore(scenario: impl Fn(&Cache) + Copy + Send + Sync + 'static) {
    explore_with(|builder| builder, scenario);
}

/// Runs `scenario` with shared reads and with exclusive ones. No flight may be left over.
pub fn explore_with(
    options: fn(Builder) -> Builder,
    scenario: impl Fn(&Cache) + Copy + Send + Sync + 'static,
) {
    let schedules = std::env::var("RINGBIN_SCHEDULES").map_or(SCHEDULES, |n| n.parse().unwrap());
    for policy in [Policy::default(), Policy::Lru] {
        let run = move || {
            let builder = Cache::builder(64 << 10).policy(policy).hash_seed(SEED);
            let cache = options(builder).build().unwrap();
            scenario(&cache);
            assert_eq!(cache.room_for_flights(), 0);
            cache.check(0);
        };
        let random = RandomScheduler::new_from_seed(SEED, schedules);
        Runner::new(random, Config::new()).run(run);
        let prioritised = PctScheduler::new_from_seed(SEED, DEPTH, schedules);
        Runner::new(prioritised, Config::new()).run(run);
    }
}

pub fn spawn<T: Send + 'static>(
    cache: &Cache,
    work: impl FnOnce(&Cache) -> T + Send + 'static,
) -> JoinHandle<T> {
    let cache = cache.clone();
    thread::spawn(move || work(&cache))
}
