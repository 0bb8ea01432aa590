//! The text formats of web servers and proxies. A new one needs only a row here.

#[derive(Debug, PartialEq, Eq)]
pub struct Server {
    /// For `--format`. Any after the first are aliases.
    pub names: &'static [&'static str],
    pub help: &'static str,
    /// What messages call it.
    pub title: &'static str,
    /// A line is read by the first that it fits.
    pub patterns: &'static [&'static str],
    /// What the format leaves out, so that different pages may count as one.
    pub caveat: Option<&'static str>,
}

/// A log is in the first of these that most of its lines fit.
pub static SERVERS: [Server; 5] = [
    Server {
        names: &["access-log", "common", "combined", "apache", "nginx"],
        help: "Apache's or nginx's, common or combined, with or without a host in front",
        title: "a web server's access log",
        patterns: &[
            r#"$host $address $*[$time] "$request" $status $bytes"#,
            r#"$*[$time] "$request" $status $bytes"#,
        ],
        caveat: None,
    },
    Server {
        names: &["elb", "alb"],
        help: "Amazon's Application and Classic Load Balancers",
        title: "an Amazon load balancer's log",
        patterns: &[
            r#"$_ $time $_ $_ $_ $_ $_ $_ $status $_ $_ $bytes "$request""#,
            r#"$time $_ $_ $_ $_ $_ $_ $status $_ $_ $bytes "$request""#,
        ],
        caveat: None,
    },
    Server {
        names: &["s3"],
        help: "Amazon S3's server access log",
        title: "an Amazon S3 access log",
        patterns: &[
            r#"$_ $host [$time] $_ $_ $_ $_ $_ "$request" $status $_ $bytes $object_size"#,
            // What S3 does by itself has a bare dash for a request.
            "$_ $host [$time] $_ $_ $_ $_ $_ $request $status $_ $bytes $object_size",
        ],
        caveat: None,
    },
    Server {
        names: &["haproxy"],
        help: "HAProxy's, with option httplog",
        title: "HAProxy's HTTP log",
        patterns: &[r#"$*[$time] $_ $_/$_ $_/$_/$_/$_/$_ $status $bytes $* "$request""#],
        caveat: Some(
            "HAProxy does not say which captured header is the host, so sites may share their \
             keys; if there are several, name the $host with --pattern",
        ),
    },
    Server {
        names: &["squid"],
        help: "Squid's native format",
        title: "Squid's access log",
        patterns: &["$time $_ $_ $_/$status $bytes $method $url"],
        caveat: Some(
            "Squid logs no queries unless strip_query_terms is off, and pages that differ only \
             in their query then count as one",
        ),
    },
];
