//! Writes and removals during a load.

use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use ringbin::{Cache, Update};

use crate::support::*;

#[test]
fn a_write_or_removal_during_a_load_wins() {
    const HOUR: Duration = Duration::from_secs(3600);
    let writes: [fn(&Cache); 5] = [
        |cache| cache.insert(KEY, "new").unwrap(),
        |cache| cache.insert_many([(KEY, "new")]).unwrap(),
        |cache| cache.insert_with_ttl(KEY, "new", HOUR).unwrap(),
        |cache| cache.update(KEY, |_| Update::Set("new".into())).unwrap(),
        |cache| {
            cache
                .update(KEY, |_| Update::SetWithTtl("new".into(), HOUR))
                .unwrap()
        },
    ];
    let removals: [fn(&Cache); 9] = [
        |cache| assert!(cache.insert(KEY, vec![0; 1 << 20]).is_err()),
        |cache| assert!(cache.insert_buf(KEY, &vec![0; 1 << 20][..]).is_err()),
        |cache| assert!(!cache.remove(KEY)),
        |cache| cache.update(KEY, |_| Update::Remove).unwrap(),
        |cache| assert!(!cache.set_ttl(KEY, Some(Duration::ZERO))),
        |cache| cache.insert_with_ttl(KEY, "gone", Duration::ZERO).unwrap(),
        |cache| assert!(cache.insert(KEY, "gone").is_ok() && cache.evict_one().is_some()),
        |cache| cache.retain(|_, _| true),
        Cache::clear,
    ];
    let writes = writes.map(|write| (write, Some(Bytes::from("new"))));
    for (change, left) in writes
        .into_iter()
        .chain(removals.map(|removal| (removal, None)))
    {
        for cache in caches() {
            let finish = blocked_load(&cache);
            let mut waiter = Call::pending(&cache, async { unused() });
            change(&cache);
            let mut later = Call::new(&cache, async { Ok(None) });
            assert_eq!(later.poll(), Poll::Ready(Ok(left.clone())));

            finish(found("stale"));
            assert_eq!(waiter.poll(), Poll::Ready(found("stale")));
            assert_eq!(cache.peek(KEY), left);
        }
    }
}

#[test]
fn calls_that_leave_the_key_alone_leave_its_load_alone() {
    for cache in caches() {
        let finish = blocked_load(&cache);
        (cache.update(KEY, |_| Update::Set(vec![0; 1 << 20].into()))).unwrap_err();
        cache.update(KEY, |_| Update::Keep).unwrap();
        cache.set_ttl(KEY, Some(Duration::from_secs(1)));
        cache
            .insert_many([("other", "1"), ("another", "2")])
            .unwrap();
        cache.remove("other");
        cache.evict_one();
        cache.purge_expired();
        cache.resize(2 << 20).unwrap();
        finish(found("value"));
        assert_eq!(cache.peek(KEY).unwrap(), "value");
    }
}

#[test]
fn a_cancelled_load_does_not_disturb_the_one_that_follows_it() {
    for late_answer in [found("stale"), Ok(None), Err("down")] {
        for cache in caches() {
            let finish_old = blocked_load(&cache);
            cache.remove(KEY);
            let finish_new = blocked_load(&cache);
            finish_old(late_answer.clone());
            let mut waiter = Call::pending(&cache, async { unused() });
            finish_new(found("fresh"));
            assert_eq!(waiter.poll(), Poll::Ready(found("fresh")));
            assert_eq!(cache.peek(KEY).unwrap(), "fresh");
        }
    }
}
