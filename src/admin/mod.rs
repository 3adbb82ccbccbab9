//! The admin listener: probes, metrics, and the API under `/v1`.

mod consumers;
mod extract;
mod grants;
mod openapi;
mod probes;
mod problem;
mod request_tokens;
mod tokens;

use std::sync::{Arc, atomic::AtomicBool};

use arc_swap::ArcSwap;
use axum::{
    Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{delete, get, post},
};
use http::{HeaderValue, StatusCode, header};
use problem::Problem;

use crate::{
    config::Config,
    gate,
    registry::{self, Registry},
    store::Store,
};

pub struct Admin {
    pub config: ArcSwap<Config>,
    pub registry: Registry,
    pub store: Arc<dyn Store>,
    pub gate: Arc<gate::Shared>,
    pub draining: AtomicBool,
}

type Shared = State<Arc<Admin>>;

pub fn router(admin: Arc<Admin>) -> Router {
    let api = Router::new()
        .route("/openapi.json", get(openapi::document))
        .route("/consumers", get(consumers::list).post(consumers::add))
        .route("/consumers/{key}", get(consumers::show).patch(consumers::update).delete(consumers::remove))
        .route("/consumers/{key}/rotate", post(consumers::rotate))
        .route("/consumers/{key}/suspend", post(consumers::suspend))
        .route("/consumers/{key}/resume", post(consumers::resume))
        .route("/consumers/{key}/usage", get(consumers::usage).delete(consumers::reset_usage))
        .route("/tokens", get(tokens::list).post(tokens::add))
        .route("/tokens/{token}", get(tokens::show).delete(tokens::revoke))
        .route("/users/{user}/grants", get(grants::list))
        .route("/users/{user}/grants/{key}", delete(grants::revoke))
        .route("/request-tokens/{token}", get(request_tokens::show))
        .route("/request-tokens/{token}/approve", post(request_tokens::approve))
        .route("/request-tokens/{token}/deny", post(request_tokens::deny))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take this method")
        })
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such path; see /v1/openapi.json"))
        .layer(middleware::from_fn_with_state(Arc::clone(&admin), guard));
    Router::new()
        .route("/healthz", get(probes::liveness))
        .route("/readyz", get(probes::readiness))
        .route("/metrics", get(probes::metrics))
        .nest("/v1", api)
        .with_state(admin)
}

async fn guard(State(admin): Shared, request: Request, next: Next) -> Response {
    let config = admin.config.load_full();
    let Some(token) = &config.admin.token else {
        return Problem::new(StatusCode::NOT_FOUND, "the admin API is off; set `admin.token` to turn it on")
            .into_response();
    };
    let offered = request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let offered = offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
    if !offered.is_some_and(|(_, offered)| token.matches(offered.trim_ascii())) {
        let problem =
            Problem::new(StatusCode::UNAUTHORIZED, "send `Authorization: Bearer` and the value of `admin.token`");
        return ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response();
    }
    // Passed over, `rotate?grace=1h` would end the old secret at once.
    if !request.method().is_safe() && request.uri().query().is_some_and(|query| !query.is_empty()) {
        return Problem::new(StatusCode::BAD_REQUEST, "only GET takes a query; see /v1/openapi.json").into_response();
    }
    let mut response = next.run(request).await;
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Runs an operation of several steps in a task of its own, so that a client that gives up does not
/// leave it half done.
async fn to_the_end<T: Send + 'static>(
    operation: impl Future<Output = registry::Result<T>> + Send + 'static,
) -> problem::Result<T> {
    Ok(tokio::spawn(operation).await.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))??)
}
