//! valetgate is a program, not a library: see its README. `docs/architecture.md` maps the modules.

mod clock;
mod config;
mod limits;
mod oauth;
mod registry;
mod secret;
mod store;
mod text;
