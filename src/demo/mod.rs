//! The world of `valetgate demo`: a backend with no OAuth code, a third-party application, and the
//! configuration and records that put the real gateway between them.

mod application;
mod backend;

use std::{
    cell::Cell,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use askama::Template;
use axum::response::Html;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::{
    clock::Time,
    config::Source,
    oauth::{
        SharedKey, SignatureMethod,
        signer::{Payload, Signer},
    },
    registry::{Codec, Registry},
    secret::{self, Secret},
    server::serve_router,
    store::{self, Purpose},
};

pub const CONSUMER_KEY: &str = "demo-consumer";
pub const TOKEN: &str = "demo-token";

pub struct Demo {
    /// Holds the configuration and the store, and is deleted at the end.
    folder: TempDir,
    /// The backend's and the application's, until they start.
    listeners: Cell<Option<(TcpListener, TcpListener)>>,
    application: SocketAddr,
    application_secret: Secret,
    consumer_secret: Secret,
    token_secret: Secret,
}

impl Demo {
    pub async fn prepare(listen: Option<SocketAddr>) -> anyhow::Result<Self> {
        let free_port = async || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let (backend, application) = (free_port().await?, free_port().await?);
        let usual_port = if TcpListener::bind((Ipv4Addr::LOCALHOST, 8080)).await.is_ok() { 8080 } else { 0 };
        let config = include_str!("valetgate.yaml")
            .replace("@LISTEN@", &listen.unwrap_or((Ipv4Addr::LOCALHOST, usual_port).into()).to_string())
            .replace("@BACKEND@", &format!("http://{}", backend.local_addr()?));
        let demo = Self {
            folder: tempfile::Builder::new().prefix("valetgate-demo-").tempdir()?,
            application: application.local_addr()?,
            listeners: Cell::new(Some((backend, application))),
            application_secret: Secret::generate(),
            consumer_secret: Secret::generate(),
            token_secret: Secret::generate(),
        };
        std::fs::write(demo.config_file(), config)?;
        std::fs::write(demo.folder.path().join("logo.svg"), include_str!("logo.svg"))?;
        demo.add_records().await?;
        Ok(demo)
    }

    async fn add_records(&self) -> anyhow::Result<()> {
        let config = self.source().load()?;
        let registry = Registry::new(
            store::open(&config.store, Purpose::Records)?,
            Codec::new(&[]),
            Duration::from_secs(10),
            "demo",
        );
        let fields = |record: Value| serde_json::from_value(record);
        let site = self.application_url();
        let consumers = [
            json!({ "key": CONSUMER_KEY, "secret": self.consumer_secret, "name": "The printed commands" }),
            json!({
                "key": application::KEY, "secret": self.application_secret, "name": application::NAME, "website": site,
                "callbacks": [format!("{site}callback")],
            }),
        ];
        for consumer in consumers {
            registry.add_consumer(fields(consumer)?, &config.plans).await?;
        }
        let token = json!({ "token": TOKEN, "secret": self.token_secret, "consumer": CONSUMER_KEY, "user": "alice", "scopes": ["queue.read"] });
        registry.add_token(fields(token)?).await?;
        Ok(())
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

    /// The consumer's and the token's.
    pub fn secrets(&self) -> (&str, &str) {
        (self.consumer_secret.expose(), self.token_secret.expose())
    }

    pub fn authorization(&self, url: &str) -> anyhow::Result<String> {
        let key = SharedKey::new(self.consumer_secret.expose(), self.token_secret.expose());
        sign(CONSUMER_KEY, Some(TOKEN), &key, &[], "GET", url)
    }

    pub fn start_sites(&self, gateway: SocketAddr) {
        if let Some((backend, application)) = self.listeners.take() {
            tokio::spawn(serve_router(backend, backend::router()));
            tokio::spawn(serve_router(
                application,
                application::router(gateway, self.application_url(), self.application_secret.clone()),
            ));
        }
    }
}

fn sign(
    consumer_key: &str,
    token: Option<&str>,
    key: &SharedKey,
    extra: &[(&str, &str)],
    method: &str,
    url: &str,
) -> anyhow::Result<String> {
    let (timestamp, nonce) = (Time::now().seconds(), &secret::random_id());
    let signer = Signer { consumer_key, token, key, method: SignatureMethod::HmacSha1, timestamp, nonce, extra };
    signer.authorization(method, url, Payload::None).map_err(anyhow::Error::msg)
}

/// The demo's sites borrow the look of the gateway's pages.
fn brand(name: &str) -> crate::dance::Brand<'_> {
    crate::dance::Brand { name: Some(name), logo: None }
}

fn page(template: &impl Template) -> Html<String> {
    Html(template.render().unwrap_or_default())
}

fn cookie<'a>(headers: &'a http::HeaderMap, name: &str) -> Option<&'a str> {
    let lines = headers.get_all(http::header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(';')).find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
}
