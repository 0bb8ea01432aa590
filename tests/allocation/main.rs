//! In the steady state, inserting, removing and reading in place allocate nothing but large values' handles. What a cache
//! does allocate, when it is built, comes out of its capacity.

#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

#[path = "../common/mod.rs"]
mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;

use ringbin::{Builder, Cache};

use self::common::*;

thread_local! {
    /// For each thread, so that tests can run side by side.
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES_HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes every request on to the system's allocator. Counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES_HELD.set(BYTES_HELD.get().wrapping_add_unsigned(layout.size()));
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES_HELD.set(BYTES_HELD.get().wrapping_sub_unsigned(layout.size()));
        // SAFETY: `pointer` came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations_in(f: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    f();
    ALLOCATIONS.get() - before
}

/// Hits, misses, overwrites, removals and evictions, with values of mixed sizes.
fn traffic(cache: &Cache, rng: &mut fastrand::Rng, out: &mut Vec<u8>) {
    for _ in 0..30_000 {
        let keys = [(); 3].map(|()| key(rng.usize(..20_000) >> rng.u8(..4)));
        let value = &[0; 200][..rng.usize(50..200)];
        out.clear();
        match rng.u8(..10) {
            0 => _ = cache.get_into(keys[0], out),
            1 => _ = cache.view(keys[0], <[u8]>::len),
            2 => cache.get_many(&keys, |_, value| _ = black_box(value)),
            3 => _ = cache.contains_key(keys[0]),
            4 => _ = cache.remove(keys[0]),
            5 => cache.insert_many(keys.map(|key| (key, value))).unwrap(),
            _ => cache.insert(keys[0], value).unwrap(),
        }
    }
}

#[test]
fn a_large_value_that_is_turned_into_a_vec_is_let_go() {
    let before = BYTES_HELD.get();
    let cache = Cache::new(16 * MIB).unwrap();
    cache.insert("key", [0; 100_000]).unwrap();
    drop((Vec::from(cache.get("key").unwrap()), cache));
    assert!(BYTES_HELD.get() - before < 1_000);
}

#[test]
fn a_cache_whose_values_have_moved_and_been_held_leaves_nothing_allocated() {
    let run = |seed| {
        let (cache, mut rng) = (Cache::new(2 * MIB).unwrap(), fastrand::Rng::with_seed(seed));
        let write = |number| {
            insert_all(&cache, [number], 2_100 << rng.u8(..5));
            cache.peek(key(number)).filter(|_| rng.u8(..10) == 0)
        };
        let held: Vec<_> = (0..2_000).map(write).collect();
        drop((cache, held));
        BYTES_HELD.get()
    };
    assert_eq!(run(1), run(2));
}

#[test]
fn values_in_pieces_and_dropping_keys_allocate_only_handles() {
    use ringbin::bytes::Buf;

    for listens in [false, true] {
        let builder = Cache::builder(8 * MIB).hash_seed(1);
        let builder = if listens {
            builder.on_removal(|_, _, _| ())
        } else {
            builder
        };
        let (cache, body) = (builder.build().unwrap(), [0; 20_000]);
        let round = || {
            for number in 0..60 {
                let body = &body[..[10, 1_000, 20_000][number % 3]];
                cache
                    .insert_buf(key(number), b"header".chain(body))
                    .unwrap();
            }
            assert_eq!(cache.remove_keys(|key| key[0] % 2 == 0), 30);
        };
        (0..20).for_each(|_| round());
        assert_eq!(allocations_in(round), 20, "a handle for each large value");
    }
}

fn assert_steady_state_allocates_nothing(options: fn(Builder) -> Builder) {
    for builder in builders(512 * KIB) {
        let cache = options(builder).build().unwrap();
        let (mut rng, mut out) = (fastrand::Rng::with_seed(1), Vec::with_capacity(200));
        // A listener's buffer grows to the most that one call has displaced.
        insert_all(&cache, 0..20_000, 50);
        insert_all(&cache, 0..10, 4_000);
        traffic(&cache, &mut rng, &mut out);

        let before = cache.stats();
        assert_eq!(allocations_in(|| traffic(&cache, &mut rng, &mut out)), 0);
        let after = cache.stats();
        assert!(after.evictions > before.evictions && after.hits > before.hits);
    }
}

#[test]
fn a_copy_is_allocated_only_while_an_earlier_one_is_held() {
    let cache = Cache::new(MIB).unwrap();
    cache.insert("key", "value").unwrap();
    let get = || _ = black_box(cache.get("key"));
    get();
    assert_eq!(allocations_in(get), 0);
    let held = cache.get("key");
    cache.insert("key", "other").unwrap();
    assert_eq!(allocations_in(get), 1);
    assert_eq!(held.unwrap(), "value");
}

#[test]
fn nothing_is_allocated_without_a_listener() {
    assert_steady_state_allocates_nothing(|builder| builder);
}

#[test]
fn nothing_is_allocated_with_a_listener() {
    assert_steady_state_allocates_nothing(|b| b.on_removal(|key, _, _| _ = black_box(key)));
}

#[test]
fn nothing_is_allocated_with_deadlines() {
    assert_steady_state_allocates_nothing(|b| {
        b.time_to_live(ms(1 << 30)).time_to_idle(ms(1 << 30))
    });
}

#[test]
fn nothing_is_allocated_with_limits() {
    assert_steady_state_allocates_nothing(|builder| builder.max_entries(2_048).evict_to(0.9));
}

#[test]
fn entries_of_all_sizes_allocate_only_a_handle_for_each_large_one() {
    let value = vec![0; 300_000];
    for builder in builders(16 * MIB) {
        let (cache, mut rng) = (builder.build().unwrap(), fastrand::Rng::with_seed(1));
        let large = Cell::new(0);
        let mut call = || {
            let (number, len) = (
                rng.usize(..100_000),
                rng.usize(..value.len()) >> rng.u8(..14),
            );
            if cache.view(key(number), <[u8]>::len).is_none() {
                cache.insert(key(number), &value[..len]).unwrap();
                large.set(large.get() + usize::from(8 + len > 2 * KIB));
            }
        };
        (0..20_000).for_each(|_| call());
        let first = cache.stats();
        large.set(0);
        let allocations = allocations_in(|| (0..10_000).for_each(|_| call()));
        // A value that moves gets a new one.
        assert!(
            allocations <= large.get() / 2 * 3,
            "{allocations} for {large:?}"
        );
        assert!(cache.stats().evictions > first.evictions + 1_000);
    }
}

#[test]
fn what_is_allocated_and_the_segments_together_fit_the_capacity() {
    const SEGMENTS: usize = 256;
    for builder in builders(2 * MIB) {
        let before = BYTES_HELD.get();
        let cache = builder.segments(SEGMENTS).build().unwrap();
        let allocated = (BYTES_HELD.get() - before) as usize;
        // Segments this small lend nothing, so the largest entry is half of one at most.
        let taken = allocated + SEGMENTS * 2 * cache.max_entry_size();
        assert!(taken <= cache.capacity(), "{taken}");
        assert!(taken >= cache.capacity() - SEGMENTS * 128, "{taken}");
    }
}

#[cfg(feature = "serde")]
#[test]
fn typed_calls_allocate_nothing_of_their_own() {
    let table = Cache::new(MIB).unwrap().typed::<str, [u64; 9]>("rows");
    let calls = || {
        table.insert("key", &[7; 9]).unwrap();
        assert_eq!(table.get("key"), Some([7; 9]));
        assert_eq!(table.get_or_load("key", || Err(())), Ok(Some([7; 9])));
        assert!(table.remove("key"));
    };
    calls();
    assert_eq!(allocations_in(calls), 0);
}

#[cfg(feature = "serde")]
#[test]
fn a_typed_insert_allocates_only_the_copy_that_it_reads_back() {
    let table = Cache::new(MIB).unwrap().typed::<u8, Vec<String>>("rows");
    let value = vec!["one".to_owned(), "two".to_owned()];
    table.insert(&1, &value).unwrap();
    let read = allocations_in(|| _ = black_box(table.get(&1)));
    assert_eq!(allocations_in(|| table.insert(&1, &value).unwrap()), read);
}
