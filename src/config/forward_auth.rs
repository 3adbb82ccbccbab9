//! A listener's `forward_auth`, and what it means for the rest of the configuration.

use super::{Config, reader::Section, values};

/// The proxy that asks the gateway about each request, and forwards the request itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Ingress {
    Nginx,
    Caddy,
    Traefik,
    Envoy,
}

/// A route's keys that say where its requests go.
const BACKEND_KEYS: [&str; 6] =
    ["upstream", "upstream_tls", "timeout", "connect_timeout", "idle_timeout", "health_check"];
/// A route's keys that change a request or its reply on the way.
const REWRITING_KEYS: [&str; 8] = [
    "buffer_body",
    "strip_prefix",
    "restore_prefix",
    "preserve_host",
    "forward_credentials",
    "sign",
    "request_headers",
    "response_headers",
];

impl Ingress {
    pub(super) fn read(listener: &Section<'_>) -> Option<Self> {
        let names =
            &[("nginx", Self::Nginx), ("caddy", Self::Caddy), ("traefik", Self::Traefik), ("envoy", Self::Envoy)];
        listener.read("forward_auth", values::choice(names))
    }

    /// Whether it can be set up to send a request's body with the check.
    pub fn can_send_body(self) -> bool {
        matches!(self, Self::Traefik | Self::Envoy)
    }
}

/// Those of a route's keys that act only where the gateway forwards.
pub(super) fn forwarding_keys(route: &Section<'_>) -> Vec<&'static str> {
    BACKEND_KEYS.into_iter().chain(REWRITING_KEYS).filter(|key| route.get(key).is_some()).collect()
}

/// Names what is configured, and does nothing for the requests that an ingress asks about.
pub(super) fn warnings(config: &Config) -> Vec<String> {
    let ingresses: Vec<_> = config.listeners.iter().filter_map(|listener| listener.forward_auth).collect();
    if ingresses.is_empty() {
        return Vec::new();
    }
    let also_forwards = ingresses.len() < config.listeners.len();

    let mut warnings = Vec::new();
    for (at, route) in config.routes.iter().enumerate() {
        let name = &route.name;
        let keys = route.forwarding_keys.iter().filter(|key| !(also_forwards && BACKEND_KEYS.contains(key)));
        let keys: Vec<_> = keys.map(|key| format!("`{key}`")).collect();
        if !keys.is_empty() {
            warnings.push(format!(
                "routes[{at}] ({name}) has keys with no effect under `forward_auth`, where the ingress forwards: {}",
                keys.join(", ")
            ));
        }
        if route.require_body_hash && !ingresses.iter().all(|ingress| ingress.can_send_body()) {
            warnings.push(format!(
                "routes[{at}] ({name}) has `body_hash: required`, but nginx and Caddy show `forward_auth` no body, so it \
                 refuses all that they ask about"
            ));
        }
    }
    for plan in config.plans.names().filter(|name| config.plans.get(name).concurrency.is_some()) {
        warnings.push(format!(
            "plans.{plan}.concurrency has no effect under `forward_auth`, where the gateway never learns that a request \
             has ended"
        ));
    }
    if config.dance.is_some() && !also_forwards {
        warnings.push("`dance` has no effect: its endpoints need a listener without `forward_auth`".into());
    }
    warnings
}
