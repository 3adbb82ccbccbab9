//! valetgate is a program, not a library: see its README. `docs/architecture.md` maps the modules.

mod admin;
mod body;
mod clock;
mod config;
mod dance;
mod gate;
mod limits;
mod oauth;
mod proxy;
mod registry;
mod secret;
mod server;
mod store;
mod telemetry;
mod text;
mod throttle;
