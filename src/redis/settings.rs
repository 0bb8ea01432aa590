//! The options of a connection, and their defaults.

use std::time::Duration;

use super::error::Error;

/// A longer wait is cut to this, so that no sum of times can overflow.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub timing: Timing,
    /// The client library keeps these out of `Debug` output.
    #[cfg(feature = "redis-tls")]
    pub certificates: Option<redis::TlsCertificates>,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub heartbeat: Duration,
}

/// Each timeout outlasts one retransmission of a lost first packet, which takes a second.
impl Default for Timing {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(2),
            response_timeout: Duration::from_secs(2),
            heartbeat: Duration::from_secs(1),
        }
    }
}

impl Timing {
    pub fn checked(self) -> Result<Self, Error> {
        let check = |name, time| match time {
            Duration::ZERO => Err(Error::config(format!(
                "{name} is zero; give a positive duration, or leave the default"
            ))),
            time => Ok(time.min(LONGEST)),
        };
        Ok(Self {
            connect_timeout: check("connect_timeout", self.connect_timeout)?,
            response_timeout: check("response_timeout", self.response_timeout)?,
            heartbeat: check("heartbeat", self.heartbeat)?,
        })
    }
}
