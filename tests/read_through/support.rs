//! Caches, and calls that a test moves on by hand.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;

use bytes::Bytes;
use ringbin::{Builder, Cache, Policy};
use tokio::sync::oneshot;

pub const KEY: &str = "key";
pub const WAITERS: u64 = 8;

pub type Answer = Result<Option<Bytes>, &'static str>;

pub fn found(value: &'static str) -> Answer {
    Ok(Some(value.into()))
}

pub fn unused() -> Answer {
    panic!("this loader should not run")
}

pub fn builders() -> impl Iterator<Item = Builder> {
    let builder = |&policy| Cache::builder(1 << 20).segments(1).policy(policy);
    Policy::ALL.iter().map(builder)
}

pub fn caches() -> impl Iterator<Item = Cache> {
    builders().map(|builder| builder.build().unwrap())
}

pub fn await_misses(cache: &Cache, misses: u64) {
    while cache.stats().misses < misses {
        thread::yield_now();
    }
}

pub fn panic_message(f: impl FnOnce()) -> String {
    let payload = catch_unwind(AssertUnwindSafe(f)).unwrap_err();
    let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
    text.unwrap_or_else(|| *payload.downcast().unwrap())
}

/// An async call, polled by hand so that a test decides the order of events.
pub struct Call<T = Answer>(pub Pin<Box<dyn Future<Output = T> + Send>>);

/// Calls to `get_or_load_async` for `KEY`.
impl Call {
    pub fn new(cache: &Cache, load: impl Future<Output = Answer> + Send + 'static) -> Self {
        let cache = cache.clone();
        Self(Box::pin(
            async move { cache.get_or_load_async(KEY, load).await },
        ))
    }

    /// A call that has begun to lead or to wait.
    pub fn pending(cache: &Cache, load: impl Future<Output = Answer> + Send + 'static) -> Self {
        let mut call = Self::new(cache, load);
        assert!(call.poll().is_pending());
        call
    }
}

impl<T> Call<T> {
    /// Any call, which has begun to lead or to wait.
    pub fn begin<F>(cache: &Cache, call: impl FnOnce(Cache) -> F) -> Self
    where
        F: Future<Output = T> + Send + 'static,
    {
        let mut call = Self(Box::pin(call(cache.clone())));
        assert!(call.poll().is_pending());
        call
    }

    pub fn poll_with(&mut self, waker: &Waker) -> Poll<T> {
        self.0.as_mut().poll(&mut Context::from_waker(waker))
    }

    pub fn poll(&mut self) -> Poll<T> {
        self.poll_with(Waker::noop())
    }
}

/// Begins a load, and gives the way to end it.
pub fn blocked_load(cache: &Cache) -> impl FnOnce(Answer) + use<> {
    let (sender, receiver) = oneshot::channel();
    let mut call = Call::pending(cache, async { receiver.await.unwrap() });
    move |answer| {
        sender.send(answer.clone()).unwrap();
        assert_eq!(call.poll(), Poll::Ready(answer));
    }
}
