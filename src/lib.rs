//! valetgate is a program, not a library: see its README. `docs/architecture.md` maps the modules.

mod oauth;
