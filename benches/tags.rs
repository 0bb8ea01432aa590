//! Times `invalidate`, and a hit with two tags beside a plain one, among few entries and among many.
//!
//! ```text
//! cargo bench --bench tags
//! ```

use std::hint::black_box;
use std::time::Instant;

use fastrand::Rng;
use ringbin::Cache;

/// `cargo test --benches` only checks that the benchmark runs.
const SCALE: usize = if cfg!(debug_assertions) { 1 } else { 1_000 };
const ROUNDS: usize = 7;
const VALUE: [u8; 100] = [0xa5; 100];

/// Each entry has one of so many tags, and one of a few others.
const TAGS: (usize, usize) = (1_000, 10);

fn key(number: usize) -> String {
    format!("/products/{number}")
}

fn nanos(keys: &[String], call: impl Fn(&str)) -> f64 {
    let start = Instant::now();
    keys.iter().for_each(|key| call(key));
    start.elapsed().as_nanos() as f64 / keys.len() as f64
}

fn main() {
    println!(
        "| entries | plain hit, ns | hit with two tags, ns | ratio | `invalidate`, ns |\n|--:|--:|--:|--:|--:|"
    );
    for entries in [5 * SCALE, 5_000 * SCALE] {
        let [plain, other] = [(); 2].map(|()| Cache::new((16 << 20) + entries * 256).unwrap());
        let (tagged, mut rng) = (other.tagged("pages"), Rng::with_seed(1));
        let tags = |number| {
            [
                format!("product:{}", number % TAGS.0),
                format!("layout:{}", number % TAGS.1),
            ]
        };
        for number in 0..entries {
            plain.insert(key(number), VALUE).unwrap();
            tagged.insert(key(number), VALUE, &tags(number)).unwrap();
        }
        let mut draw = |name: &dyn Fn(usize) -> String| -> Vec<_> {
            (0..200 * SCALE)
                .map(|_| name(rng.usize(..entries)))
                .collect()
        };
        let read = |value: Option<ringbin::Bytes>| _ = black_box(value.unwrap()[99]);
        let hits = [(); ROUNDS].map(|()| {
            let keys = draw(&key);
            [
                nanos(&keys, |key| read(plain.get(key))),
                nanos(&keys, |key| read(tagged.get(key))),
            ]
        });
        let purges = [(); ROUNDS].map(|()| {
            nanos(&draw(&|it| tags(it)[0].clone()), |tag| {
                tagged.invalidate(tag)
            })
        });
        let figures = [
            hits.map(|it| it[0]),
            hits.map(|it| it[1]),
            hits.map(|it| it[1] / it[0]),
            purges,
        ];
        let [plain, tagged, ratio, purge] = figures.map(|mut rounds| {
            rounds.sort_by(f64::total_cmp);
            rounds[ROUNDS / 2]
        });
        println!("| {entries} | {plain:.0} | {tagged:.0} | {ratio:.1} | {purge:.0} |");
    }
}
