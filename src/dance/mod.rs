//! Issuing tokens (RFC 5849 §2), for a backend that has no OAuth code. All state is in the store, so
//! any step may reach any replica.

mod asked;
mod authorize_url;
mod connections;
mod consent;
pub mod csrf;
mod form;
mod identify;
mod pages;
mod state;
mod token_replies;
mod tokens;
pub mod webhooks;

pub use asked::new_request_token;
use bytes::Bytes;
use http::{Method, Response, header};
pub use identify::User;
pub use pages::{PageError, redirect};
pub use state::{Answer, Context, Dance, Visit};

use crate::{
    config::{Endpoint, EndpointPath},
    gate::{Denial, Identity, Refusal, Request},
    registry,
    store::StoreError,
};

impl Dance {
    /// The endpoint that a request calls, if any. Where that depends on a parameter, the form is read first.
    pub async fn endpoint(&self, cx: &Context<'_>, request: &mut Request) -> Result<Option<&EndpointPath>, Refusal> {
        let paths = &self.settings.paths;
        if paths.depend_on_parameters(request.path()) {
            Box::pin(cx.gate.read_possible_form(cx.config, request)).await?;
        }
        Ok(paths.called(request.path(), &request.texts_with_pairs()))
    }

    pub async fn answer(&self, cx: &Context<'_>, path: &EndpointPath, request: &mut Request) -> Result<Answer, Denial> {
        self.check_request(request, matches!(path.endpoint, Endpoint::Authorize | Endpoint::Connections))?;

        let mut visit = Visit { request, target: &path.target, session_cookies: Vec::new() };
        let page = match path.endpoint {
            Endpoint::RequestToken => return self.request_token(cx, visit.request).await,
            Endpoint::AccessToken => return self.access_token(cx, visit.request).await,
            Endpoint::Authorize => self.authorize(cx, &mut visit).await,
            Endpoint::Connections => self.connections(cx, &mut visit).await,
        };
        Ok(self.end_visit(visit, page))
    }

    /// What holds for every endpoint and page.
    pub fn check_request(&self, request: &Request, is_page: bool) -> Result<(), Refusal> {
        if let Some(ambiguity) = request.ambiguity {
            return Err(ambiguity.into());
        }
        if self.settings.require_tls && !request.client.called.https {
            return Err(Refusal::TlsRequired);
        }
        let method = &request.head.method;
        let is_allowed = method == Method::GET || method == Method::POST || (is_page && method == Method::HEAD);
        if is_allowed { Ok(()) } else { Err(Refusal::WrongHttpMethod("GET, POST")) }
    }

    pub fn end_visit(&self, visit: Visit<'_>, page: Result<Response<Bytes>, PageError>) -> Answer {
        let mut answer = match page {
            Ok(response) => Answer::new(response, Identity::Unknown),
            Err(error) => self.error_page(error),
        };
        for cookie in visit.session_cookies {
            answer.response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        answer
    }
}

impl From<registry::Error> for Refusal {
    fn from(error: registry::Error) -> Self {
        match error {
            registry::Error::RequestTokenState(state) => Self::RequestToken(state),
            registry::Error::Store(error) => Self::Store(error),
            registry::Error::NotFound("consumer") | registry::Error::Invalid(_) => Self::ConsumerUnknown,
            registry::Error::NotFound(_) => Self::RequestTokenUnknown,
            error @ registry::Error::Exists(_) => Self::Store(StoreError::new(error)),
        }
    }
}
