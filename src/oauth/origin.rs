//! The part of the signed URL that comes before the request's own path (RFC 5849 §3.4.1.2).

use std::{fmt, str::FromStr};

/// Scheme, host, port and path prefix, normalised: lower case, and no default port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub https: bool,
    pub host: String,
    pub port: Option<u16>,
    /// What a load balancer removed from the front of the path: empty, or `/like/this`.
    pub prefix: String,
}

impl Origin {
    /// Reads `host[:port]`, as a `Host` header gives it.
    pub fn new(https: bool, authority: &[u8]) -> Option<Self> {
        let authority = std::str::from_utf8(authority).ok()?;
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => (host, port),
            _ => (authority, ""),
        };
        let valid_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => {
                !host.is_empty()
                    && host.len() <= 255
                    && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
            }
        };
        if !valid_host || !port.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let port = if port.is_empty() { None } else { Some(port.parse().ok()?) };
        let origin = Self { https, host: host.to_ascii_lowercase(), port: None, prefix: String::new() };
        Some(origin.with_port(port))
    }

    pub fn with_port(mut self, port: Option<u16>) -> Self {
        self.port = port.filter(|&port| port != self.default_port());
        self
    }

    /// Splits an absolute URL into its origin (with no prefix) and the rest, as typed.
    pub fn split_url(url: &str) -> Result<(Self, &str), String> {
        let (https, rest) = match url.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => return Err("the URL must begin with http:// or https://".into()),
        };
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let origin = Self::new(https, authority.as_bytes()).ok_or("the URL has no valid host and port")?;
        Ok((origin, rest))
    }

    pub fn scheme(&self) -> &'static str {
        if self.https { "https" } else { "http" }
    }

    pub fn default_port(&self) -> u16 {
        if self.https { 443 } else { 80 }
    }

    /// As [`Origin::authority`], with no allocation.
    pub fn write_authority(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.host.as_bytes());
        if let Some(port) = self.port {
            out.push(b':');
            out.extend_from_slice(itoa::Buffer::new().format(port).as_bytes());
        }
    }

    /// `host[:port]`, as a `Host` header gives it.
    pub fn authority(&self) -> String {
        match self.port {
            Some(port) => [&self.host, ":", itoa::Buffer::new().format(port)].concat(),
            None => self.host.clone(),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.prefix)
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (origin, prefix) = Self::split_url(url)?;
        if prefix.contains(['?', '#']) || !prefix.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("only a scheme, a host and a percent-encoded path may be given".into());
        }
        Ok(Self { prefix: prefix.trim_end_matches('/').to_owned(), ..origin })
    }
}
