//! The `listen` key: where clients connect, and what they speak first.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use super::{
    forward_auth::Ingress,
    reader::{Node, Section},
    values,
};

#[derive(Clone, PartialEq)]
pub struct Listener {
    pub address: ListenAddress,
    /// None: TLS if the configuration has a `tls` section.
    pub tls: Option<bool>,
    pub proxy_protocol: bool,
    /// Given where the listener only decides.
    pub forward_auth: Option<Ingress>,
}

#[derive(Clone, PartialEq)]
pub enum ListenAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl ListenAddress {
    pub const DEFAULT_TCP: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

    /// `HOST:PORT` or `unix:PATH`. A relative path starts at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, &'static str> {
        match text.strip_prefix("unix:") {
            Some(path) => values::socket_path(path, folder).map(Self::Unix),
            None => values::listen_address(text).map(Self::Tcp),
        }
    }

    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Unix(_) => None,
        }
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl From<ListenAddress> for Listener {
    fn from(address: ListenAddress) -> Self {
        Self { address, tls: None, proxy_protocol: false, forward_auth: None }
    }
}

impl Listener {
    pub(super) fn read_all(root: &Section<'_>) -> Vec<Self> {
        let Some(listed) = root.get("listen") else {
            return vec![ListenAddress::Tcp(ListenAddress::DEFAULT_TCP).into()];
        };
        let mut listeners: Vec<Self> = Vec::new();
        for node in listed.some_items() {
            let Some(listener) = Self::read(&node, root) else { continue };
            let takes_any_port = listener.address.tcp().is_some_and(|address| address.port() == 0);
            if !takes_any_port && listeners.iter().any(|earlier| earlier.address == listener.address) {
                node.reject("this address is listed twice");
            }
            listeners.push(listener);
        }
        listeners
    }

    fn read(node: &Node<'_>, root: &Section<'_>) -> Option<Self> {
        let address = |node: &Node<'_>| node.read(|text| ListenAddress::parse(text, node.folder()));
        if !node.is_mapping() {
            return address(node).map(Self::from);
        }

        let section = node.section(&["address", "tls", "proxy_protocol", "forward_auth"]);
        let tls = section.flag("tls");
        if tls == Some(true) && root.get("tls").is_none() {
            section.get("tls")?.reject("this needs a certificate: add a top-level `tls` with `cert` and `key`");
        }
        let proxy_protocol = section.flag("proxy_protocol").unwrap_or(false);
        let trusts_nobody = root.get("trusted_proxies").is_none_or(|proxies| proxies.items().is_empty());
        if proxy_protocol && trusts_nobody {
            let cause = "the PROXY protocol is accepted only from `trusted_proxies`, and there are none";
            section.get("proxy_protocol")?.reject(cause);
        }
        let forward_auth = Ingress::read(&section);
        if forward_auth.is_some() && trusts_nobody {
            section.get("forward_auth")?.reject("only `trusted_proxies` may ask, and there are none");
        } else if forward_auth.is_some() && proxy_protocol {
            let cause = "a check names its client in X-Forwarded-For, so this cannot go with `proxy_protocol`";
            section.get("forward_auth")?.reject(cause);
        }
        Some(Self { address: address(section.require("address")?)?, tls, proxy_protocol, forward_auth })
    }
}
