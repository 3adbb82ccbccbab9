//! Signing in to the console, and what its pages have to work with.
//!
//! The cookie is a MAC of the time under the admin token. So nothing is stored, every replica accepts it, and it ends
//! after a day or when the token is changed.

use askama::Template;
use axum::{
    Extension,
    body::Body,
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::{
    admin::{operator::bearer_token, state::Shared},
    config::{AdminConfig, AdminToken, Role},
    oauth::{Origin, encoding::encode},
    pages::{self, Brand, Form, Layout, Link, Message, SignOut, csrf},
    registry::{self, Registry},
};

const COOKIE: &str = "valetgate_console";
const BRAND: Brand<'static> = Brand { name: Some("valetgate"), logo: None };

#[derive(Clone)]
pub(super) struct Session {
    token: AdminToken,
    /// Its audit lines carry the token's name.
    pub registry: Registry,
}

/// A page that says why the one that was asked for cannot be shown.
pub(super) struct Failure {
    status: StatusCode,
    text: String,
}

pub(super) type Page = Result<Response, Failure>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Overview,
    Consumers,
}

#[derive(Template)]
#[template(path = "console_sign_in.html")]
struct SignIn<'a> {
    brand: Brand<'a>,
    /// The page that was asked for.
    next: &'a str,
    was_refused: bool,
}

impl Failure {
    pub fn new(status: StatusCode, text: impl Into<String>) -> Self {
        Self { status, text: text.into() }
    }

    fn stale_form() -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            "This form is too old, or the consumer has changed since it was shown. Go back and reload the page.",
        )
    }
}

impl From<registry::Error> for Failure {
    fn from(error: registry::Error) -> Self {
        match error {
            registry::Error::NotFound(what) => Self::new(StatusCode::NOT_FOUND, format!("There is no such {what}.")),
            // The store's errors can name a record's key, which holds a whole token.
            registry::Error::Store(cause) => {
                tracing::error!(%cause, "a page of the console failed");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "The store could not answer. The gateway's log says why.")
            }
            other => Self::new(StatusCode::BAD_REQUEST, other.to_string()),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let title = self.status.canonical_reason().unwrap_or_default();
        pages::render(self.status, &Message { brand: BRAND, title, text: &self.text, pin: None }).map(Body::from)
    }
}

/// The page of the consumer with this key.
pub(super) fn url_of(key: &str) -> String {
    format!("/console/consumers/{}", encode(key))
}

pub(super) fn see_other(location: &str) -> Page {
    let response = pages::redirect(StatusCode::SEE_OTHER, location);
    Ok(response.ok_or_else(|| Failure::new(StatusCode::BAD_REQUEST, "This address is not valid."))?.map(Body::from))
}

fn is_cross_origin(headers: &HeaderMap) -> bool {
    let own = headers.get(header::HOST).and_then(|host| Origin::new(false, host.as_bytes()));
    csrf::is_cross_origin(headers, |host| own.as_ref().is_some_and(|own| own.host == host))
}

impl Session {
    pub fn role(&self) -> Role {
        self.token.role
    }

    pub fn may_write(&self) -> bool {
        self.token.role == Role::Write
    }

    /// `about` says which form it is good for.
    pub fn csrf_token(&self, about: &str) -> String {
        csrf::issue(&self.token.token, "form", &[about])
    }

    /// The form that was posted, if it came from our own page.
    pub fn checked_form(&self, headers: &HeaderMap, body: &[u8], about: &str) -> Result<Form, Failure> {
        let form = Form::from_pairs(body);
        let is_genuine = csrf::is_genuine(&self.token.token, "form", &[about], form.value(csrf::FIELD));
        if is_genuine && !is_cross_origin(headers) { Ok(form) } else { Err(Failure::stale_form()) }
    }

    pub fn show(&self, status: StatusCode, section: Section, title: &str, content: &impl Template) -> Page {
        let link = |label, href: &str, own| Link { label, href: href.into(), is_current: own == section };
        let name = self.token.name.as_deref().unwrap_or("admin");
        let layout = Layout {
            brand: BRAND,
            links: vec![
                link("Overview", "/console", Section::Overview),
                link("Consumers", "/console/consumers", Section::Consumers),
            ],
            visitor: &if self.may_write() { name.to_owned() } else { format!("{name} (read only)") },
            sign_out: Some(SignOut { action: "/console/sign-out", csrf_token: self.csrf_token("sign-out") }),
        };
        Ok(layout.render(status, title, content).map(Body::from))
    }
}

fn token_of_cookie<'a>(admin: &'a AdminConfig, headers: &HeaderMap) -> Option<&'a AdminToken> {
    let lines =
        headers.get_all(header::COOKIE).into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let mut values = lines.filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(COOKIE)?.strip_prefix('='));
    values.find_map(|value| admin.tokens.iter().find(|known| csrf::is_genuine(&known.token, "session", &[], value)))
}

fn check_is_on(admin: &AdminConfig) -> Result<(), Failure> {
    if admin.tokens.is_empty() {
        return Err(Failure::new(StatusCode::NOT_FOUND, "The console is off. Set admin.token to turn it on."));
    }
    Ok(())
}

fn sign_in_page(next: &str, was_refused: bool) -> Response {
    let mut page = pages::render(StatusCode::UNAUTHORIZED, &SignIn { brand: BRAND, next, was_refused }).map(Body::from);
    page.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    page
}

/// Stands before every page but the one that signs in.
pub(super) async fn authenticate(State(admin): Shared, mut request: Request, next: Next) -> Page {
    let config = admin.config.load_full();
    check_is_on(&config.admin)?;
    let offered = bearer_token(&request).and_then(|offered| config.admin.token(offered));
    let Some(token) = offered.or_else(|| token_of_cookie(&config.admin, request.headers())) else {
        let asked_for = request.uri().path_and_query().filter(|_| request.method().is_safe());
        return Ok(sign_in_page(asked_for.map_or("/console", |target| target.as_str()), false));
    };
    let registry = admin.registry.for_admin_token(token.name.clone());
    request.extensions_mut().insert(Session { token: token.clone(), registry });
    Ok(next.run(request).await)
}

pub(super) async fn sign_in(State(admin): Shared, headers: HeaderMap, body: Bytes) -> Page {
    let config = admin.config.load_full();
    check_is_on(&config.admin)?;
    if is_cross_origin(&headers) {
        return Err(Failure::stale_form());
    }
    let form = Form::from_pairs(&body);
    let next = Some(form.value("next"))
        .filter(|next| next.starts_with("/console") && !next.contains(".."))
        .unwrap_or("/console");
    let Some(token) = config.admin.token(form.value("token").trim().as_bytes()) else {
        return Ok(sign_in_page(next, true));
    };

    // The listener speaks plain HTTP, so only the browser can tell that a proxy has put TLS in front of it.
    let is_https = headers.get(header::ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    with_cookie(see_other(next)?, &csrf::issue(&token.token, "session", &[]), if is_https { "; Secure" } else { "" })
}

pub(super) async fn sign_out(Extension(session): Extension<Session>, headers: HeaderMap, body: Bytes) -> Page {
    session.checked_form(&headers, &body, "sign-out")?;
    with_cookie(see_other("/console")?, "", "; Max-Age=0")
}

fn with_cookie(response: Response, value: &str, attribute: &str) -> Page {
    let cookie = format!("{COOKIE}={value}; Path=/console; HttpOnly; SameSite=Strict{attribute}");
    Ok(([(header::SET_COOKIE, cookie)], response).into_response())
}
