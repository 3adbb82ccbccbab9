//! The admin listener: probes, metrics, the API under `/v1`, and the console.

mod console;
mod consumers;
mod extract;
mod grants;
mod openapi;
mod operator;
mod probes;
mod problem;
mod request_tokens;
mod state;
mod task;
mod tokens;
mod usage;

use std::sync::Arc;

use axum::{
    Router, middleware,
    routing::{delete, get, post},
};
use http::StatusCode;
use problem::Problem;
pub use state::Admin;

pub fn router(admin: Arc<Admin>) -> Router {
    let api = Router::new()
        .route("/openapi.json", get(openapi::document))
        .route("/consumers", get(consumers::list).post(consumers::add))
        .route("/consumers/{key}", get(consumers::show).patch(consumers::update).delete(consumers::remove))
        .route("/consumers/{key}/rotate", post(consumers::rotate))
        .route("/consumers/{key}/suspend", post(consumers::suspend))
        .route("/consumers/{key}/resume", post(consumers::resume))
        .route("/consumers/{key}/usage", get(consumers::usage).delete(consumers::reset_usage))
        .route("/consumers/{key}/tokens", delete(tokens::revoke_of_consumer))
        .route("/usage", get(usage::list))
        .route("/tokens", get(tokens::list).post(tokens::add))
        .route("/tokens/{token}", get(tokens::show).delete(tokens::revoke))
        .route("/users/{user}/tokens", delete(tokens::revoke_of_user))
        .route("/users/{user}/grants", get(grants::list))
        .route("/users/{user}/grants/{key}", delete(grants::revoke))
        .route("/request-tokens/{token}", get(request_tokens::show))
        .route("/request-tokens/{token}/approve", post(request_tokens::approve))
        .route("/request-tokens/{token}/deny", post(request_tokens::deny))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take this method")
        })
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such path; see /v1/openapi.json"))
        .layer(middleware::from_fn_with_state(Arc::clone(&admin), operator::authenticate));
    Router::new()
        .route("/healthz", get(probes::liveness))
        .route("/readyz", get(probes::readiness))
        .route("/metrics", get(probes::metrics))
        .nest("/v1", api)
        .merge(console::router(&admin))
        .with_state(admin)
}
