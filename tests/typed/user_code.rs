//! A `Serialize`, `Deserialize` or `Drop` that uses the cache, or panics.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use ringbin::Cache;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::support::never;

type Hook = Rc<dyn Fn(&str)>;

thread_local! {
    static HOOK: RefCell<Hook> = RefCell::new(Rc::new(|_| ()));
}

fn hook(event: &str) {
    HOOK.with_borrow(Rc::clone)(event);
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Meddler(u8);

impl Serialize for Meddler {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        hook("serialize");
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Meddler {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        hook("deserialize");
        u8::deserialize(deserializer).map(Self)
    }
}

impl Drop for Meddler {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            hook("drop");
        }
    }
}

/// Every call, with the hook in the middle of a key and of a value.
fn use_every_call(cache: &Cache) {
    let table = cache.typed::<(u8, Meddler, u8), (u8, Meddler, u8)>("outer");
    let of = |n| (n, Meddler(n), n);
    table.clear();
    assert_eq!(
        table.get_or_load(&of(1), || Ok::<_, ()>(Some(of(2)))),
        Ok(Some(of(2)))
    );
    assert_eq!(table.get_or_load(&of(1), never), Ok(Some(of(2))));
    table.insert(&of(1), &of(3)).unwrap();
    assert_eq!(table.get(&of(1)), Some(of(3)));
    assert!(table.remove(&of(1)));
}

#[test]
fn they_may_use_the_same_segment_and_the_same_buffers() {
    let cache = Cache::builder(1 << 20).segments(1).build().unwrap();
    let inner = cache.typed::<str, String>("inner");
    HOOK.set(Rc::new(move |event| {
        inner.insert(event, &event.repeat(9)).unwrap();
        assert_eq!(inner.get_or_load(event, never), Ok(Some(event.repeat(9))));
    }));
    use_every_call(&cache);
    assert_eq!(cache.len(), 3, "an entry for each kind of event");
}

#[test]
fn a_panic_at_any_point_leaves_the_cache_usable() {
    let cache = Cache::builder(1 << 20).segments(1).build().unwrap();
    for fatal in 0.. {
        let events = RefCell::new(0..);
        HOOK.set(Rc::new(move |_| {
            assert_ne!(events.borrow_mut().next(), Some(fatal))
        }));
        let survived = catch_unwind(AssertUnwindSafe(|| use_every_call(&cache))).is_ok();
        HOOK.set(Rc::new(|_| ()));
        use_every_call(&cache);
        if survived {
            return assert!(fatal > 15);
        }
    }
}
