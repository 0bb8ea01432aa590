//! Choosing a near cache's options, and connecting.

use std::sync::Arc;
use std::time::Duration;

use super::copies::Copies;
use super::endpoint::Endpoint;
use super::error::Error;
use super::fills::Fills;
use super::near_cache::NearCache;
use super::remote::Remote;
use super::router::Router;
use super::settings::Settings;
use crate::Cache;

/// The options of a [`NearCache`], from [`NearCache::builder`].
///
/// ```no_run
/// use std::time::Duration;
///
/// use ringbin::{Cache, redis::NearCache};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// // Never more than half a second stale, even if the server goes silent.
/// let near = NearCache::builder(Cache::new(256 << 20)?)
///     .heartbeat(Duration::from_millis(200))
///     .response_timeout(Duration::from_millis(300))
///     .connect("redis://127.0.0.1")
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Builder {
    local: Cache,
    settings: Settings,
}

impl NearCache {
    /// Connects to one server, with the default timeouts, and empties `local`.
    ///
    /// The URL is `redis://[[user]:password@]host[:port][/database]`, the same with `rediss://` for
    /// TLS, or `redis+unix:///path[?db=0&user=name&pass=password]`.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or the server is unreachable, refuses the password or cannot track
    /// keys.
    ///
    /// ```no_run
    /// # use ringbin::{Cache, redis::NearCache};
    /// # async fn example(local: Cache) -> Result<(), ringbin::redis::Error> {
    /// let near = NearCache::connect(local, "redis://app:secret@127.0.0.1:6379/2").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(local: Cache, url: &str) -> Result<Self, Error> {
        Self::builder(local).connect(url).await
    }

    /// Connects to a cluster through any of `urls`, with the default timeouts, and empties `local`.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect), or if the URLs differ in user, password or scheme.
    ///
    /// ```no_run
    /// # use ringbin::{Cache, redis::NearCache};
    /// # async fn example(local: Cache) -> Result<(), ringbin::redis::Error> {
    /// let nodes = ["redis://127.0.0.1:7000", "redis://127.0.0.1:7001"];
    /// let near = NearCache::connect_cluster(local, &nodes).await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect_cluster(local: Cache, urls: &[&str]) -> Result<Self, Error> {
        Self::builder(local).connect_cluster(urls).await
    }

    /// Returns a builder for a near cache that keeps its copies in `local`.
    ///
    /// ```
    /// # use ringbin::{Cache, redis::NearCache};
    /// let builder = NearCache::builder(Cache::new(1 << 20)?);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn builder(local: Cache) -> Builder {
        Builder::new(local)
    }
}

impl Builder {
    fn new(local: Cache) -> Self {
        let settings = Settings::default();
        Self { local, settings }
    }

    /// How long to wait for a server to accept a connection and its password. The default is 2
    /// seconds.
    ///
    /// ```
    /// # use {ringbin::{Cache, redis::NearCache}, std::time::Duration};
    /// NearCache::builder(Cache::new(1 << 20)?).connect_timeout(Duration::from_secs(5));
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.settings.timing.connect_timeout = timeout;
        self
    }

    /// The longest that any read or write takes, counting its waits for a connection, for another
    /// caller's request and for a cluster's redirections. The default is 2 seconds.
    ///
    /// ```
    /// # use {ringbin::{Cache, redis::NearCache}, std::time::Duration};
    /// NearCache::builder(Cache::new(1 << 20)?).response_timeout(Duration::from_millis(250));
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.settings.timing.response_timeout = timeout;
        self
    }

    /// How often to check that each server still answers, and in a cluster that it still has its
    /// slots. The default is every second.
    ///
    /// If a server goes silent, its local copies are dropped within this interval plus the
    /// [response timeout](Self::response_timeout).
    ///
    /// ```
    /// # use {ringbin::{Cache, redis::NearCache}, std::time::Duration};
    /// NearCache::builder(Cache::new(1 << 20)?).heartbeat(Duration::from_millis(100));
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn heartbeat(mut self, interval: Duration) -> Self {
        self.settings.timing.heartbeat = interval;
        self
    }

    /// Trusts the certificate authorities in `pem` instead of the system's. Needs the feature
    /// `redis-tls`.
    ///
    /// ```no_run
    /// # use {ringbin::{Cache, redis::NearCache}, std::fs};
    /// NearCache::builder(Cache::new(1 << 20)?).tls_roots(fs::read("ca.pem")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "redis-tls")]
    pub fn tls_roots(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.certificates().root_cert = Some(pem.into());
        self
    }

    /// Sets the client certificate to present to the server, and its private key, both as PEM.
    /// Needs the feature `redis-tls`.
    ///
    /// ```no_run
    /// # use {ringbin::{Cache, redis::NearCache}, std::fs};
    /// let (certificate, key) = (fs::read("client.pem")?, fs::read("client.key")?);
    /// NearCache::builder(Cache::new(1 << 20)?).tls_identity(certificate, key);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "redis-tls")]
    pub fn tls_identity(
        mut self,
        certificate: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.certificates().client_tls = Some(redis::ClientTlsConfig {
            client_cert: certificate.into(),
            client_key: key.into(),
        });
        self
    }

    #[cfg(feature = "redis-tls")]
    fn certificates(&mut self) -> &mut redis::TlsCertificates {
        let none = redis::TlsCertificates {
            client_tls: None,
            root_cert: None,
        };
        self.settings.certificates.get_or_insert(none)
    }

    /// Like [`NearCache::connect`], with these options.
    ///
    /// # Errors
    ///
    /// As for [`NearCache::connect`], or if a timeout or the heartbeat is zero.
    ///
    /// ```no_run
    /// # async fn example(builder: ringbin::redis::Builder) -> Result<(), ringbin::redis::Error> {
    /// let near = builder.connect("redis://127.0.0.1").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(self, url: &str) -> Result<NearCache, Error> {
        start(self.local, Endpoint::server(url, self.settings)?).await
    }

    /// Like [`NearCache::connect_cluster`], with these options.
    ///
    /// # Errors
    ///
    /// As for [`NearCache::connect_cluster`], or if a timeout or the heartbeat is zero.
    ///
    /// ```no_run
    /// # async fn example(builder: ringbin::redis::Builder) -> Result<(), ringbin::redis::Error> {
    /// let near = builder.connect_cluster(&["redis://127.0.0.1:7000"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect_cluster(self, urls: &[&str]) -> Result<NearCache, Error> {
        start(self.local, Endpoint::cluster(urls, self.settings)?).await
    }
}

async fn start(local: Cache, endpoint: Endpoint) -> Result<NearCache, Error> {
    let fills = Fills::new().map_err(|error| Error::config(error.to_string()))?;
    // Boxed, to keep the client library's large futures out of the caller's.
    let router = Box::pin(Router::connect(endpoint, Copies::new(local.clone()))).await?;
    let remote = Arc::new(Remote { router, fills });
    Ok(NearCache { local, remote })
}
