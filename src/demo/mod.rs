//! What `valetgate demo` runs: a backend with no OAuth code, a third-party application, and the
//! configuration and records that put the real gateway between them.

mod application;
mod backend;
mod common;
mod samples;

use std::{
    cell::Cell,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use common::sign;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::{
    config::Source,
    oauth::signer::SigningKey,
    registry::{Codec, Registry},
    secret::Secret,
    server::serve_router,
    store::{self, Purpose},
};

pub const CONSUMER_KEY: &str = "demo-consumer";
pub const TOKEN: &str = "demo-token";

struct Listeners {
    backend: TcpListener,
    application: TcpListener,
}

pub struct Demo {
    /// Holds the configuration and the store, and is deleted at the end.
    folder: TempDir,
    /// Holds the listeners until their servers start.
    listeners: Cell<Option<Listeners>>,
    application: SocketAddr,
    application_secret: Secret,
    pub consumer_secret: Secret,
    pub token_secret: Secret,
    pub admin_token: Secret,
}

impl Demo {
    pub async fn prepare(listen: Option<SocketAddr>) -> anyhow::Result<Self> {
        let free_port = async || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let backend = free_port().await?;
        let application = free_port().await?;
        let usual_port = if TcpListener::bind((Ipv4Addr::LOCALHOST, 8080)).await.is_ok() { 8080 } else { 0 };
        let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, usual_port).into());

        let admin_token = Secret::generate();
        let config = include_str!("valetgate.yaml")
            .replace("@ADMIN_TOKEN@", admin_token.expose())
            .replace("@LISTEN@", &listen.to_string())
            .replace("@BACKEND@", &format!("http://{}", backend.local_addr()?));
        let demo = Self {
            folder: tempfile::Builder::new().prefix("valetgate-demo-").tempdir()?,
            application: application.local_addr()?,
            listeners: Cell::new(Some(Listeners { backend, application })),
            application_secret: Secret::generate(),
            consumer_secret: Secret::generate(),
            token_secret: Secret::generate(),
            admin_token,
        };

        std::fs::write(demo.config_file(), config)?;
        std::fs::write(demo.folder.path().join("logo.svg"), include_str!("logo.svg"))?;
        demo.add_records().await?;
        Ok(demo)
    }

    async fn add_records(&self) -> anyhow::Result<()> {
        let config = self.source().load()?;
        let store = store::open(&config.store, Purpose::Records)?;
        let registry = Registry::new(store, Codec::new(&[]), Duration::from_secs(10), "demo");
        let fields = |record: Value| serde_json::from_value(record);

        let url = self.application_url();
        let consumers = [
            json!({ "key": CONSUMER_KEY, "secret": self.consumer_secret, "name": "The printed commands" }),
            json!({
                "key": application::KEY, "secret": self.application_secret, "name": application::NAME, "website": url,
                "callbacks": [format!("{url}callback")],
            }),
        ];
        for consumer in consumers {
            registry.add_consumer(fields(consumer)?, &config.plans).await?;
        }

        let token = json!({
            "token": TOKEN, "secret": self.token_secret, "consumer": CONSUMER_KEY, "user": "alice",
            "scopes": ["queue.read"],
        });
        registry.add_token(fields(token)?).await?;
        samples::add(&registry, &config).await
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("valetgate.yaml")
    }

    pub fn source(&self) -> Source {
        Source { file: Some(self.config_file()), needs_routes: true, ..Source::default() }
    }

    pub fn application_url(&self) -> String {
        format!("http://{}/", self.application)
    }

    pub fn authorization(&self, url: &str) -> anyhow::Result<String> {
        let key = SigningKey::shared(self.consumer_secret.expose(), self.token_secret.expose());
        sign(CONSUMER_KEY, Some(TOKEN), &key, &[], "GET", url)
    }

    pub fn start_servers(&self, gateway: SocketAddr) {
        let Some(listeners) = self.listeners.take() else { return };
        let application = application::router(gateway, self.application_url(), self.application_secret.clone());
        tokio::spawn(serve_router(listeners.backend, backend::router()));
        tokio::spawn(serve_router(listeners.application, application));
    }
}
