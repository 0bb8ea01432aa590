//! The async form on a real runtime.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use ringbin::{Cache, Loaded};
use tokio::sync::oneshot;

use crate::support::*;

#[test]
fn the_future_is_send_when_its_arguments_are_whatever_they_yield() {
    struct Local(std::rc::Rc<str>);

    impl From<Local> for Loaded {
        fn from(local: Local) -> Self {
            (*local.0).into()
        }
    }

    let cache = Cache::new(1 << 20).unwrap();
    let call = cache.get_or_load_async(KEY, async { Ok::<_, Local>(Some(Local("value".into()))) });
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    thread::scope(|scope| _ = scope.spawn(|| runtime.block_on(call).is_ok()));
    assert_eq!(cache.peek(KEY).unwrap(), "value");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_tokio_a_waiter_takes_over_from_an_aborted_or_panicking_leader() {
    for (cache, panics) in [true, false].iter().flat_map(|p| caches().map(|c| (c, *p))) {
        let (fuse, lit) = oneshot::channel::<()>();
        let leader = Call::pending(&cache, async { panic!("{:?}", lit.await) });
        let leader = tokio::spawn(leader.0);
        let waiter = |_| tokio::spawn(Call::pending(&cache, async { found("second") }).0);
        let (cancelled, patient): (Vec<_>, Vec<_>) =
            (0..WAITERS).map(|n| (waiter(n), waiter(n))).unzip();
        for waiter in cancelled {
            waiter.abort();
            assert!(waiter.await.unwrap_err().is_cancelled());
        }
        assert_eq!(cache.stats().loads, 1);

        match panics {
            true => fuse.send(()).unwrap(),
            false => leader.abort(),
        }
        assert_eq!(leader.await.unwrap_err().is_panic(), panics);
        for waiter in patient {
            assert_eq!(waiter.await.unwrap(), found("second"));
        }
        assert_eq!(cache.stats().loads, 2);
    }
}

/// Writers raise a key's version at the source, remove the key, and then publish the version.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_tokio_no_read_is_older_than_a_finished_write_whoever_is_cancelled() {
    #[derive(Default)]
    struct Versions {
        source: AtomicU64,
        published: AtomicU64,
    }

    async fn client(cache: Cache, keys: Arc<[Versions; 3]>, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..300 {
            let key = [random.u8(..3)];
            let Versions { source, published } = &keys[usize::from(key[0])];
            if random.u8(..4) == 0 {
                let version = source.fetch_add(1, SeqCst) + 1;
                cache.remove(key);
                published.fetch_max(version, SeqCst);
            }
            let floor = published.load(SeqCst);
            let (delay, patience, fails) = (random.u8(..4), random.u8(..8), random.u8(..8) == 0);
            let load = async {
                let version = source.load(SeqCst).to_le_bytes().to_vec();
                pause(delay).await;
                if fails { Err(()) } else { Ok(Some(version)) }
            };
            tokio::select! {
                answer = cache.get_or_load_async(key, load) => match answer {
                    Ok(got) => assert!(bytes::Buf::get_u64_le(&mut got.unwrap()) >= floor),
                    Err(()) => assert!(fails, "another caller's error"),
                },
                () = pause(patience) => {}
            }
        }
    }

    async fn pause(turns: u8) {
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
    }

    for cache in caches() {
        let keys = Arc::default();
        let clients = (0..WAITERS).map(|seed| client(cache.clone(), Arc::clone(&keys), seed));
        tokio::task::JoinSet::from_iter(clients).join_all().await;
        assert!(cache.stats().loads > 0);
    }
}

#[test]
fn a_call_holds_a_large_loader_twice_at_most() {
    const LEN: usize = 10_000;
    let cache = Cache::new(1 << 20).unwrap();
    let make = || {
        let buffer = [0; LEN];
        async move { buffer.to_vec() }
    };
    let load = || std::future::ready(Ok::<_, ()>(Some([0; LEN])));
    let sizes = [
        size_of_val(&cache.get_or_load_async(KEY, load())),
        size_of_val(&cache.get_or_load_shared_async(KEY, load())),
        size_of_val(&cache.get_or_insert_with_async(KEY, make())),
    ];
    assert!(sizes.iter().all(|&size| size < LEN * 5 / 2), "{sizes:?}");
}
