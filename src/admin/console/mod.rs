//! The operator's console: pages over the admin API's own operations, under its tokens and roles.

mod consumer;
mod overview;
mod search;
mod session;

use std::sync::Arc;

use axum::{
    Router, middleware,
    routing::{get, post},
};
use http::StatusCode;
use session::Failure;

use super::state::Admin;

pub(super) fn router(admin: &Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(overview::show))
        .route("/console/consumers", get(search::show))
        .route("/console/consumers/{key}", get(consumer::show).post(consumer::change))
        .route("/console/sign-out", post(session::sign_out))
        .route("/console/{*other}", get(async || Failure::new(StatusCode::NOT_FOUND, "There is no such page.")))
        .route_layer(middleware::from_fn_with_state(Arc::clone(admin), session::authenticate))
        .route("/console/sign-in", post(session::sign_in).get(async || session::see_other("/console")))
}
