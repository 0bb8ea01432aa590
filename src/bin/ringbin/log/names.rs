//! The names that logs give their columns.

use anyhow::{Context, Result, bail};

use super::cell;
use super::fields::Fields;
use super::options::{Column, Options, Role};

/// The names that a role is found by, as [`cell::name`] gives them. The first is the likeliest.
/// Those of the web are nginx's, Caddy's, Traefik's, Cloudflare's and the W3C's.
pub fn usual(role: Role) -> impl Iterator<Item = &'static str> {
    let names = match role {
        Role::Key => "key anonymizedkey cachekey",
        Role::Op => "op operation command cmd",
        Role::Size => "size",
        Role::KeySize => "keysize",
        Role::ValueSize => "valuesize",
        Role::Time => {
            "timestamp time ts optime @timestamp timeiso8601 timelocal msec edgestarttimestamp"
        }
        Role::Count => "opcount repeatcount repeats repeat count",
        Role::Ttl => "ttl timetolive lifetime",
        Role::Target => {
            "requesturi requesturl clientrequesturi url uri csuri csuristem requestpath path"
        }
        Role::Request => "request requestline",
        Role::Method => "method requestmethod httpmethod clientrequestmethod csmethod verb",
        Role::Host => {
            "requesthost clientrequesthost httphost xhostheader cshost cs(host) vhost authority \
             host servername"
        }
        Role::Query => "args querystring csuriquery query",
        Role::Status => {
            "status statuscode scstatus downstreamstatus edgeresponsestatus responsestatus \
             responsecode"
        }
        Role::Bytes => {
            "bytes bodybytessent bytessent responsesize scbytes downstreamcontentsize \
             edgeresponsebytes"
        }
        Role::ObjectSize => "objectsize",
        Role::Date => "date",
    };
    names.split(' ')
}

pub fn role_of(name: &str) -> Option<Role> {
    (Role::ALL.into_iter()).find(|&role| usual(role).any(|it| it == name))
}

/// The names in a header or a pattern. A log without a header has only empty ones.
pub struct Names(Vec<String>);

impl Names {
    pub fn new<'a>(names: impl Iterator<Item = &'a [u8]>) -> Self {
        Self(names.map(cell::name).collect())
    }

    pub fn of(header: &Fields) -> Self {
        Self::new(header.iter())
    }

    pub fn blank(width: usize) -> Self {
        Self(vec![String::new(); width])
    }

    pub fn has(&self, role: Role, options: &Options) -> bool {
        match options.column(role) {
            Some(Column::Name(name)) => self.0.contains(&cell::name(name.as_bytes())),
            Some(_) => false,
            None => self.has_usual(role),
        }
    }

    pub fn has_usual(&self, role: Role) -> bool {
        usual(role).any(|name| self.0.iter().any(|it| it == name))
    }

    /// The index of the first usual name.
    pub fn find_usual(&self, role: Role) -> Result<Option<usize>> {
        let find = |name| match role.is_of_web() {
            // Most tables are no web logs, and may have what they like under these names.
            true => self.0.iter().position(|it| it == name).map(Ok),
            false => self.position(name).transpose(),
        };
        usual(role).find_map(find).transpose()
    }

    /// The index of the column that was chosen, which must exist.
    pub fn find(&self, chosen: &Column) -> Result<Option<usize>> {
        let index = match chosen {
            Column::Name(name) => self.position(&cell::name(name.as_bytes()))?,
            Column::Number(number) => Some(number.get() - 1).filter(|&index| index < self.0.len()),
            Column::None => return Ok(None),
        };
        index.map(Some).with_context(|| {
            format!(
                "there is no column {chosen} among these {}; check its name or number",
                self.0.len()
            )
        })
    }

    fn position(&self, wanted: &str) -> Result<Option<usize>> {
        let mut found = (0..self.0.len()).filter(|&index| self.0[index] == wanted);
        match (found.next(), found.next()) {
            (Some(a), Some(b)) => {
                bail!(
                    "columns {} and {} are both named {wanted:?}; rename one",
                    a + 1,
                    b + 1
                )
            }
            (index, _) => Ok(index),
        }
    }
}
