//! What the console's pages have to work with: an operator who has signed in.

use askama::Template;
use axum::{body::Body, response::Response};
use http::{HeaderMap, StatusCode, header};

use super::failure::{BRAND, Failure};
use crate::{
    config::{AdminToken, Role},
    oauth::{Origin, encoding::encode},
    pages::{self, Form, Layout, Link, SignOut, csrf},
    registry::Registry,
};

#[derive(Clone)]
pub(super) struct Session {
    token: AdminToken,
    /// Its audit lines carry the token's name.
    pub registry: Registry,
}

pub(super) type Page = Result<Response, Failure>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Overview,
    Consumers,
}

/// The page of the consumer with this key.
pub(super) fn url_of(key: &str) -> String {
    format!("/console/consumers/{}", encode(key))
}

pub(super) fn see_other(location: &str) -> Page {
    let response = pages::redirect(StatusCode::SEE_OTHER, location);
    Ok(response.ok_or_else(|| Failure::new(StatusCode::BAD_REQUEST, "This address is not valid."))?.map(Body::from))
}

pub(super) fn is_cross_origin(headers: &HeaderMap) -> bool {
    let own = headers.get(header::HOST).and_then(|host| Origin::new(false, host.as_bytes()));
    csrf::is_cross_origin(headers, |host| own.as_ref().is_some_and(|own| own.host == host))
}

impl Session {
    pub fn new(token: &AdminToken, registry: &Registry) -> Self {
        Self { token: token.clone(), registry: registry.for_admin_token(token.name.clone()) }
    }

    pub fn role(&self) -> Role {
        self.token.role
    }

    pub fn may_write(&self) -> bool {
        self.token.role == Role::Write
    }

    /// `subject` says which form it is good for.
    pub fn csrf_token(&self, subject: &str) -> String {
        csrf::issue(&self.token.token, "form", &[subject])
    }

    /// The form that was posted, if it came from our own page.
    pub fn checked_form(&self, headers: &HeaderMap, body: &[u8], subject: &str) -> Result<Form, Failure> {
        let form = Form::from_pairs(body);
        let is_genuine = csrf::is_genuine(&self.token.token, "form", &[subject], form.value(csrf::FIELD));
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
