//! An async call's future is `Send` when its arguments are. No signature says so, and a change
//! inside the call can end it. The compiler checks these.

#![allow(dead_code, reason = "they need only compile")]

use ringbin::{Cache, Loaded};

fn send(_: impl Future + Send) {}

fn loading<L: Into<Loaded> + Send, E: Send>(
    cache: &Cache,
    key: impl AsRef<[u8]> + Send,
    load: impl Future<Output = Result<Option<L>, E>> + Send,
) {
    send(cache.get_or_load_async(key, load));
}

fn sharing<L: Into<Loaded>, E: Send + Sync + 'static>(
    cache: &Cache,
    load: impl Future<Output = Result<Option<L>, E>> + Send,
    make: impl Future<Output = L> + Send,
) {
    send(cache.get_or_load_shared_async("key", load));
    send(cache.get_or_insert_with_async("key", make));
}

fn batching<L: Into<Loaded>, E, F: Future<Output = Result<Vec<(String, L)>, E>> + Send>(
    cache: &Cache,
    keys: &[impl AsRef<[u8]> + Sync],
    load: impl FnMut(Vec<ringbin::Bytes>) -> F + Send,
) {
    send(cache.get_or_load_many_async(keys, load));
}

#[cfg(feature = "serde")]
fn typed<T: serde::Serialize + serde::de::DeserializeOwned + Send, E: Send + Sync + 'static>(
    table: &ringbin::Typed<str, T>,
    load: impl Future<Output = Result<Option<T>, E>> + Send,
) {
    send(table.get_or_load_async("key", load));
}

#[cfg(feature = "redis")]
mod near_cache {
    use std::time::Duration;

    use ringbin::redis::{Builder, NearCache};

    use super::*;

    fn connecting(local: fn() -> Cache, builder: fn() -> Builder, url: &str) {
        send(NearCache::connect(local(), url));
        send(NearCache::connect_cluster(local(), &[url]));
        send(builder().connect(url));
        send(builder().connect_cluster(&[url]));
    }

    fn calling<B: AsRef<[u8]> + Send>(near: &NearCache, bytes: fn() -> B) {
        send(near.get(bytes()));
        send(near.insert(bytes(), bytes()));
        send(near.insert_with_ttl(bytes(), bytes(), Duration::ZERO));
        send(near.remove(bytes()));
    }

    fn loading<L: Into<Loaded> + Send, E: Send>(
        near: &NearCache,
        keys: &[impl AsRef<[u8]> + Sync],
        load: impl Future<Output = Result<Option<L>, E>> + Send,
    ) {
        send(near.get_many(keys));
        send(near.get_or_load("key", load));
    }
}
