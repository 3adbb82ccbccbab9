//! Signing in to the console, and out.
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

use super::{
    failure::{BRAND, Failure},
    session::{Page, Session, is_cross_origin, see_other},
};
use crate::{
    admin::{operator::bearer_token, state::Shared},
    config::{AdminConfig, AdminToken},
    pages::{self, Brand, Form, csrf},
};

const COOKIE: &str = "valetgate_console";

#[derive(Template)]
#[template(path = "console_sign_in.html")]
struct SignIn<'a> {
    brand: Brand<'a>,
    /// The page that was asked for.
    next: &'a str,
    was_refused: bool,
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
    request.extensions_mut().insert(Session::new(token, &admin.registry));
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
