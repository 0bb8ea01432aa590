//! Where the servers are, and the settings to reach each with.

use std::fmt;
use std::sync::Arc;

use redis::io::tcp::TcpSettings;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion};

use super::error::{Error, Reporter};
use super::settings::{Settings, Timing};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    Tcp(Arc<str>, u16),
    Socket(Arc<str>),
}

impl Address {
    fn of(info: &ConnectionInfo) -> Self {
        match info.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Self::Tcp(host.as_str().into(), *port)
            }
            other => Self::Socket(other.to_string().into()),
        }
    }

    /// A node that this one names. With no host it is on this one's, and `?` or port 0 is one whose
    /// address it does not know.
    pub fn peer(&self, host: &str, port: u16) -> Option<Self> {
        match (host.trim_matches(['[', ']']), self) {
            _ if port == 0 => None,
            ("" | "0.0.0.0" | "::", Self::Tcp(own, _)) => Some(Self::Tcp(Arc::clone(own), port)),
            ("" | "?", _) => None,
            (host, _) => Some(Self::Tcp(host.into(), port)),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Socket(path) => f.write_str(path),
        }
    }
}

pub struct Endpoint {
    /// From the user's URLs. There is at least one.
    seeds: Vec<Address>,
    /// The first's credentials, database and TLS, which go for every node.
    first: ConnectionInfo,
    pub timing: Timing,
    pub is_cluster: bool,
}

impl Endpoint {
    pub fn server(url: &str, settings: Settings) -> Result<Self, Error> {
        Self::new(&[url], settings, false)
    }

    pub fn cluster(urls: &[&str], settings: Settings) -> Result<Self, Error> {
        Self::new(urls, settings, true)
    }

    fn new(urls: &[&str], settings: Settings, is_cluster: bool) -> Result<Self, Error> {
        let timing = settings.timing.checked()?;
        let seeds: Vec<_> = urls.iter().copied().map(parse).collect::<Result<_, _>>()?;
        let Some(first) = seeds.first() else {
            return Err(Error::config(
                "there is no URL; give that of at least one node",
            ));
        };
        if is_cluster {
            seeds.iter().try_for_each(|seed| check_seed(seed, first))?;
        }
        let endpoint = Self {
            seeds: seeds.iter().map(Address::of).collect(),
            first: first.clone(),
            timing,
            is_cluster,
        };
        #[cfg(feature = "redis-tls")]
        let endpoint = endpoint.with_tls(settings.certificates)?;
        Ok(endpoint)
    }

    pub fn seeds(&self) -> impl Iterator<Item = Address> {
        self.seeds.iter().cloned()
    }

    pub fn database(&self) -> i64 {
        self.first.redis_settings().db()
    }

    /// Without the database, which is chosen once it is known what the server is.
    pub fn info(&self, address: &Address) -> ConnectionInfo {
        let mut addr = self.first.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut addr
            && let Address::Tcp(new_host, new_port) = address
        {
            (*host, *port) = (new_host.to_string(), *new_port);
        }
        let settings = self.first.redis_settings().clone().set_db(0);
        self.first
            .clone()
            .set_addr(addr)
            .set_redis_settings(settings)
    }

    pub fn reporter(&self, address: &impl fmt::Display) -> Reporter {
        Reporter {
            address: address.to_string(),
            password: self.first.redis_settings().password().map(Into::into),
            is_cluster: self.is_cluster,
        }
    }

    /// For what concerns no one node.
    pub fn seeds_reporter(&self) -> Reporter {
        let seeds: Vec<_> = self.seeds.iter().map(Address::to_string).collect();
        self.reporter(&seeds.join(", "))
    }

    #[cfg(feature = "redis-tls")]
    fn with_tls(mut self, certificates: Option<redis::TlsCertificates>) -> Result<Self, Error> {
        if let ConnectionAddr::TcpTls { .. } = self.first.addr() {
            // Left to choose, rustls panics in a program that links two providers. One that the
            // program has installed stays.
            #[allow(
                deprecated,
                reason = "ring lacks post-quantum key exchange, but is light to build"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
        } else if certificates.is_some() {
            return Err(Error::config(
                "there are certificates, but the URL has no TLS; use rediss://",
            ));
        }
        if let Some(certificates) = certificates {
            let client = redis::Client::build_with_tls(self.first.clone(), certificates);
            let client = client.map_err(|it| self.seeds_reporter().explain("connect", &it))?;
            self.first = client.get_connection_info().clone();
        }
        Ok(self)
    }
}

fn check_seed(seed: &ConnectionInfo, first: &ConnectionInfo) -> Result<(), Error> {
    let (own, common) = (seed.redis_settings(), first.redis_settings());
    let scheme = |info: &ConnectionInfo| std::mem::discriminant(info.addr());
    if let Address::Socket(_) = Address::of(seed) {
        Err(Error::config(
            "a cluster's nodes are reached by TCP; give a host and a port",
        ))
    } else if (own.username(), own.password()) != (common.username(), common.password())
        || scheme(seed) != scheme(first)
        || ![0, common.db()].contains(&own.db())
    {
        Err(Error::config(
            "the URLs differ in scheme, user, password or database; make them agree",
        ))
    } else {
        Ok(())
    }
}

/// No error quotes the URL, which may hold a password.
fn parse(url: &str) -> Result<ConnectionInfo, Error> {
    let malformed = |cause: &dyn std::fmt::Display| {
        Error::config(format!(
            "the URL is malformed ({cause}); write redis://[[user]:password@]host[:port][/database], \
             and percent-encode any of / ? # @ in the user or password"
        ))
    };
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    if !cfg!(feature = "redis-tls") && matches!(scheme, "rediss" | "valkeys") {
        return Err(Error::config(
            "the URL asks for TLS; turn on ringbin's feature redis-tls",
        ));
    }
    // Part of such a password would be taken for the host, looked up, and shown in errors.
    let after_host = rest.trim_start_matches(|c| !matches!(c, '/' | '?' | '#'));
    if after_host.contains('@') && !scheme.ends_with("unix") {
        return Err(malformed(&"it has an @ after the host"));
    }
    let info = url
        .into_connection_info()
        .map_err(|error| malformed(&error))?;
    let resp3 = info
        .redis_settings()
        .clone()
        .set_protocol(ProtocolVersion::RESP3);
    Ok(info
        .set_redis_settings(resp3)
        .set_tcp_settings(tcp_settings()))
}

/// A small request must not wait for the acknowledgement of the one before it.
fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}
