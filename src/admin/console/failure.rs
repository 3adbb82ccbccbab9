//! A page that says why the one that was asked for cannot be shown.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::StatusCode;

use crate::{
    pages::{self, Brand, Message},
    registry,
};

pub(super) const BRAND: Brand<'static> = Brand { name: Some("valetgate"), logo: None };

pub(super) struct Failure {
    status: StatusCode,
    text: String,
}

impl Failure {
    pub fn new(status: StatusCode, text: impl Into<String>) -> Self {
        Self { status, text: text.into() }
    }

    pub fn stale_form() -> Self {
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
