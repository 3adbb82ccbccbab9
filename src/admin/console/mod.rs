//! The operator's console: pages over the admin API's own operations, under its tokens and roles.

mod consumer;
mod failure;
mod overview;
mod search;
mod session;
mod sign_in;

use std::sync::Arc;

use axum::{
    Router, middleware,
    routing::{get, post},
};
use failure::Failure;
use http::StatusCode;

use super::state::Admin;

pub(super) fn router(admin: &Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(overview::show))
        .route("/console/consumers", get(search::show))
        .route("/console/consumers/{key}", get(consumer::show).post(consumer::change))
        .route("/console/sign-out", post(sign_in::sign_out))
        .route("/console/{*other}", get(async || Failure::new(StatusCode::NOT_FOUND, "There is no such page.")))
        .route_layer(middleware::from_fn_with_state(Arc::clone(admin), sign_in::authenticate))
        .route("/console/sign-in", post(sign_in::sign_in).get(async || session::see_other("/console")))
}
