//! The sample third-party application: it does the dance, and calls the API with what it gets.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use anyhow::{Context, ensure};
use askama::Template;
use axum::{
    Router,
    extract::{Query, State},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::BodyExt;
use quick_cache::sync::Cache;
use serde_json::Value;

use super::{brand, cookie, page, sign};
use crate::{
    config::Upstream,
    dance::Brand,
    oauth::{SharedKey, encoding::encode},
    proxy::{Backend, Outbound},
    secret::{self, Secret},
};

pub(super) const KEY: &str = "demo-application";
pub(super) const NAME: &str = "Queue Viewer";
const COOKIE: &str = "demo_application";

/// A token reply's fields.
type Credentials = HashMap<String, String>;

struct Application {
    gateway: String,
    site: String,
    secret: Secret,
    /// Each browser's request token, and later its access token.
    sessions: Cache<String, Credentials>,
}

pub(super) fn router(gateway: SocketAddr, site: String, secret: Secret) -> Router {
    let application = Application { gateway: format!("http://{gateway}"), site, secret, sessions: Cache::new(1000) };
    Router::new()
        .route("/", get(home))
        .route("/connect", post(connect))
        .route("/callback", get(callback))
        .with_state(Arc::new(application))
}

#[derive(Template)]
#[template(path = "application.html")]
struct Home<'a> {
    brand: Brand<'a>,
    gateway: &'a str,
    notice: Option<String>,
    /// The API's status and body, once there is an access token.
    call: Option<(StatusCode, String)>,
}

impl Application {
    async fn call(
        &self,
        method: Method,
        target: &str,
        token: Option<&Credentials>,
        extra: &[(&str, &str)],
    ) -> anyhow::Result<(StatusCode, String)> {
        let field = |name| token.and_then(|token| token.get(name)).map(String::as_str);
        let key = SharedKey::new(self.secret.expose(), field("oauth_token_secret").unwrap_or_default());
        let authorization =
            sign(KEY, field("oauth_token"), &key, extra, method.as_str(), &format!("{}{target}", self.gateway))?;
        let headers =
            [(header::AUTHORIZATION, authorization.try_into()?), (header::ACCEPT, "application/json".try_into()?)];
        let gateway = Backend::new(Upstream::new(vec![self.gateway.parse().map_err(anyhow::Error::msg)?]), 1, None);
        let reply = gateway
            .send(0, Outbound::new(method, target.parse()?, HeaderMap::from_iter(headers), Bytes::new()))
            .await?;
        Ok((reply.status(), String::from_utf8_lossy(&reply.collect().await?.to_bytes()).into_owned()))
    }

    async fn fetch_token(
        &self,
        target: &str,
        token: Option<&Credentials>,
        extra: (&str, &str),
    ) -> anyhow::Result<Credentials> {
        let (status, body) = self.call(Method::POST, target, token, &[extra]).await?;
        ensure!(status.is_success(), "the gateway answered {status}: {body}");
        Ok(url::form_urlencoded::parse(body.as_bytes()).into_owned().collect())
    }

    fn session(&self, headers: &HeaderMap) -> Option<(String, Credentials)> {
        let id = cookie(headers, COOKIE)?;
        Some((id.to_owned(), self.sessions.get(id)?))
    }

    fn page(&self, notice: Option<String>, call: Option<(StatusCode, String)>) -> Response {
        page(&Home { brand: brand(NAME), gateway: &self.gateway, notice, call }).into_response()
    }

    fn or_notice(&self, result: anyhow::Result<impl IntoResponse>) -> Response {
        result.map_or_else(|error| self.page(Some(error.to_string()), None), IntoResponse::into_response)
    }
}

async fn home(State(application): State<Arc<Application>>, headers: HeaderMap) -> Response {
    let token = application.session(&headers).map(|(_, token)| token);
    let Some(user) = token.as_ref().and_then(|token| token.get("user_id")) else { return application.page(None, None) };
    let call = application.call(Method::GET, &format!("/users/{}/queue", encode(user)), token.as_ref(), &[]).await;
    let indented = |body: String| serde_json::from_str::<Value>(&body).map_or(body, |json| format!("{json:#}"));
    application.or_notice(call.map(|(status, body)| application.page(None, Some((status, indented(body))))))
}

async fn connect(State(application): State<Arc<Application>>) -> Response {
    let begin = async {
        let callback = format!("{}callback", application.site);
        let target = "/oauth/request_token?scope=queue.read,queue.write";
        let token = application.fetch_token(target, None, ("oauth_callback", &callback)).await?;
        let (id, consent_page) =
            (secret::random_id(), Redirect::to(token.get("login_url").context("there is no login_url")?));
        application.sessions.insert(id.clone(), token);
        Ok(([(header::SET_COOKIE, format!("{COOKIE}={id}; Path=/; HttpOnly; SameSite=Lax"))], consent_page))
    };
    application.or_notice(begin.await)
}

async fn callback(
    State(application): State<Arc<Application>>,
    headers: HeaderMap,
    Query(query): Query<Credentials>,
) -> Response {
    let finish = async {
        let session =
            application.session(&headers).filter(|(_, token)| token.get("oauth_token") == query.get("oauth_token"));
        let (id, request_token) = session.context("This browser did not begin that request.")?;
        let verifier = query.get("oauth_verifier").context("You denied access.")?;
        let token =
            application.fetch_token("/oauth/access_token", Some(&request_token), ("oauth_verifier", verifier)).await?;
        application.sessions.insert(id, token);
        Ok(Redirect::to("/"))
    };
    application.or_notice(finish.await)
}
