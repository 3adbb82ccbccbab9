//! The `routes` section.

use std::sync::Arc;

use http::{Method, header};

use super::{
    forward_auth, header_rules::HeaderRules, identity_headers::IdentityHeaders, limits, pattern::Pattern, reader::Node,
    signing::Signing, upstream::Upstream, values,
};
use crate::{
    limits::Limits,
    oauth::{Origin, scope},
};

#[derive(Clone)]
pub struct Route {
    /// The label in metrics and logs: the path, unless the route is named.
    pub name: String,
    /// Lower case, without a port; `*.example.com` is any name under it. Empty: every host.
    pub hosts: Vec<String>,
    pub path: Pattern,
    /// The backend decodes the `{user}` segment once, and reads nothing in it as a separator.
    pub literal_user: bool,
    /// Empty: every method.
    pub methods: Vec<Method>,
    pub upstream: Upstream,
    pub auth: Auth,
    pub scopes: Vec<String>,
    pub scope_parameter: Option<String>,
    pub require_body_hash: bool,
    pub enforce: bool,
    /// The units that a request spends of every rate and quota of its plan.
    pub cost: u32,
    pub per_address: Option<Limits>,
    /// How many of the path's segments are removed before forwarding.
    pub strip_segments: usize,
    /// Whether those segments go back into the paths of redirects and cookies.
    pub restore_prefix: bool,
    /// Whether the backend must be given a body's length, and never chunks.
    pub buffer_body: bool,
    pub preserve_host: bool,
    pub forward_credentials: bool,
    pub cors_preflight: bool,
    pub signing: Option<Arc<Signing>>,
    pub request_headers: HeaderRules,
    pub response_headers: HeaderRules,
    /// The keys that it was given and that `forward_auth` has no use for.
    pub(super) forwarding_keys: Vec<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Auth {
    None,
    Consumer,
    User,
}

const KEYS: &[&str] = &[
    "name",
    "host",
    "path",
    "exact",
    "literal_user",
    "methods",
    "upstream",
    "upstream_tls",
    "timeout",
    "connect_timeout",
    "idle_timeout",
    "health_check",
    "buffer_body",
    "auth",
    "scopes",
    "scope_parameter",
    "body_hash",
    "enforce",
    "cost",
    "per_address",
    "strip_prefix",
    "restore_prefix",
    "preserve_host",
    "forward_credentials",
    "cors_preflight",
    "sign",
    "request_headers",
    "response_headers",
];

impl Route {
    pub(super) fn read(node: &Node<'_>, identity_headers: &IdentityHeaders, needs_upstream: bool) -> Option<Self> {
        let section = node.section(KEYS);
        let path = section.require("path").and_then(|path| path.read(str::parse::<Pattern>));
        let upstream = Upstream::read(&section, needs_upstream);
        let auths = &[("none", Auth::None), ("consumer", Auth::Consumer), ("user", Auth::User)];
        let auth = section.read("auth", values::choice(auths)).unwrap_or(Auth::Consumer);
        if auth == Auth::None {
            for node in ["scopes", "scope_parameter", "body_hash"].iter().filter_map(|key| section.get(key)) {
                node.reject("this cannot be checked on a route with `auth: none`");
            }
            if path.as_ref().is_some_and(Pattern::binds_user) {
                node.reject("{user} cannot be checked on a route with `auth: none`");
            }
        }

        let some = |key| section.get(key).map(Node::some_items).unwrap_or_default();
        let name = section.read("name", values::non_empty);
        let enforce = section.flag("enforce").unwrap_or(true);
        let cost = section.read("cost", cost).unwrap_or(1);
        let per_address = section.get("per_address").and_then(limits::read_section);
        let hosts = some("host").iter().filter_map(|node| node.read(host)).collect();
        let methods = some("methods").iter().filter_map(|node| node.read(method)).collect();
        let scopes = section.list("scopes", scope::parse);
        let scope_parameter = section.read("scope_parameter", values::non_empty);
        let body_hashes = &[("required", true), ("optional", false)];
        let require_body_hash = section.read("body_hash", values::choice(body_hashes)).unwrap_or(false);
        let buffer_body = section.flag("buffer_body").unwrap_or(false);
        let preserve_host = section.flag("preserve_host").unwrap_or(false);
        let forward_credentials = section.flag("forward_credentials");
        let cors_preflight = section.flag("cors_preflight").unwrap_or(false);
        let exact = section.flag("exact").unwrap_or(false);
        let literal_user = section.flag("literal_user").unwrap_or(false);
        let restore_prefix = section.flag("restore_prefix").unwrap_or(false);
        let request_headers = HeaderRules::for_requests(&section, identity_headers, preserve_host);
        let response_headers = HeaderRules::for_responses(&section);
        let signing = section.get("sign").and_then(|node| Signing::read(node, upstream.as_ref()));
        let sets_authorization = request_headers.set.iter().any(|set| set.name == header::AUTHORIZATION);
        if let Some(node) = section.get("sign")
            && (forward_credentials == Some(true) || sets_authorization)
        {
            node.reject("this writes the credentials, so they can be neither forwarded nor set");
        }

        // A bad path ends the reading only here, so that the problems of the keys above are reported too.
        let path = if exact { path?.exact() } else { path? };
        if literal_user && !path.binds_user() {
            section.get("literal_user")?.reject("this route's `path` has no {user}");
        }
        if restore_prefix
            && section.get("strip_prefix").and_then(Node::text).is_none_or(|text| text.eq_ignore_ascii_case("false"))
        {
            section.get("restore_prefix")?.reject("there is nothing to restore without `strip_prefix`");
        }
        Some(Self {
            name: name.unwrap_or_else(|| path.as_str().to_owned()),
            hosts,
            methods,
            auth,
            scopes,
            scope_parameter,
            require_body_hash,
            enforce,
            cost,
            per_address,
            strip_segments: section.read("strip_prefix", |text| strip_segments(text, &path)).unwrap_or(0),
            buffer_body,
            preserve_host,
            // In shadow mode (`enforce: false`), the backend may still check signatures itself.
            forward_credentials: forward_credentials.unwrap_or(!enforce && signing.is_none()),
            cors_preflight,
            literal_user,
            restore_prefix,
            signing,
            request_headers,
            response_headers,
            forwarding_keys: forward_auth::forwarding_keys(&section),
            upstream: upstream?,
            path,
        })
    }

    /// Whether this route refuses requests that are not properly signed.
    pub fn is_enforced(&self) -> bool {
        self.enforce && self.auth != Auth::None
    }

    pub fn takes_host(&self, host: &str) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|listed| host_matches(listed, host))
    }

    pub fn takes_method(&self, method: &[u8]) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|listed| method_matches(listed, method))
    }

    /// Whether this route takes every request that `other` would.
    pub(super) fn covers(&self, other: &Self) -> bool {
        /// An empty list stands for every value.
        fn all_among<T>(ours: &[T], theirs: &[T], takes: impl Fn(&T, &T) -> bool) -> bool {
            if ours.is_empty() {
                return true;
            }
            !theirs.is_empty() && theirs.iter().all(|value| ours.iter().any(|own| takes(own, value)))
        }

        self.path.covers(&other.path)
            && all_among(&self.hosts, &other.hosts, |own, host| host_matches(own, host))
            && all_among(&self.methods, &other.methods, |own, method| method_matches(own, method.as_str().as_bytes()))
    }
}

fn host_matches(listed: &str, host: &str) -> bool {
    match listed.strip_prefix('*') {
        Some(suffix) => host.ends_with(suffix),
        None => listed == host,
    }
}

/// Backends answer HEAD with their GET handler, so HEAD belongs to GET's route.
fn method_matches(listed: &Method, method: &[u8]) -> bool {
    listed.as_str().as_bytes() == method || listed == Method::GET && method == b"HEAD"
}

fn host(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("*.").unwrap_or(text);
    match Origin::new(false, name.as_bytes()) {
        Some(origin) if origin.host.len() == name.len() => Ok(text.trim_end_matches('.').to_ascii_lowercase()),
        _ => Err("expected a host name with no scheme or port, such as api.example.com or *.example.com"),
    }
}

fn cost(text: &str) -> Result<u32, &'static str> {
    // A batch's costs times a unit must stay exact in Lua's floats.
    text.parse().ok().filter(|cost| *cost <= 1_000_000).ok_or("expected a whole number from 0 to 1000000")
}

fn method(text: &str) -> Result<Method, &'static str> {
    text.to_ascii_uppercase().parse().map_err(|_| "expected an HTTP method, such as GET")
}

/// `true` strips all of the route's path; a path strips that much of its beginning.
fn strip_segments(text: &str, path: &Pattern) -> Result<usize, &'static str> {
    match (text.to_ascii_lowercase().as_str(), text.parse::<Pattern>()) {
        ("true", _) => Ok(path.segments().len()),
        ("false", _) => Ok(0),
        (_, Ok(prefix)) if path.segments().starts_with(prefix.segments()) => Ok(prefix.segments().len()),
        _ => Err("expected true, false, or the beginning of this route's `path`"),
    }
}
