//! A configuration made ready for requests. A reload replaces it whole, and a request keeps the one
//! that it began with.

use std::sync::Arc;

use tokio::time::Instant;

use crate::{
    config::Config,
    dance::{Dance, Endpoint},
    proxy::{Backend, Reserved},
    telemetry::{Metrics, RouteSeries},
};

pub(super) struct Live {
    pub config: Arc<Config>,
    /// One for each route.
    pub backends: Vec<Backend>,
    pub dance: Option<Dance>,
    pub reserved: Arc<Reserved>,
    /// The routes', then the dance's endpoints'.
    series: Vec<RouteSeries>,
    unrouted: RouteSeries,
}

/// What a request is counted under.
#[derive(Clone, Copy)]
pub(super) enum Label {
    Unrouted,
    Route(usize),
    Dance(Endpoint),
}

impl Live {
    pub fn new(config: Arc<Config>, metrics: &Arc<Metrics>) -> Self {
        let backend = |route: &crate::config::Route| {
            Backend::new(route.upstream.clone(), config.workers, Some(Arc::clone(metrics)))
        };
        let names = config
            .routes
            .iter()
            .map(|route| route.name.as_str())
            .chain(config.dance.iter().flat_map(|_| Endpoint::NAMES));
        Self {
            backends: config.routes.iter().map(backend).collect(),
            dance: config.dance.clone().map(|dance| Dance::new(dance, config.workers, metrics)),
            reserved: Arc::new(Reserved::new(&config.identity_headers)),
            series: names.map(|name| metrics.route(name)).collect(),
            unrouted: metrics.route("(none)"),
            config,
        }
    }

    pub fn series(&self, label: Label) -> &RouteSeries {
        match label {
            Label::Unrouted => &self.unrouted,
            Label::Route(index) => &self.series[index],
            Label::Dance(endpoint) => &self.series[self.backends.len() + endpoint as usize],
        }
    }

    pub fn sweep(&self, worker: usize, now: Instant) {
        self.backends.iter().for_each(|backend| backend.sweep(worker, now));
        self.dance.iter().for_each(|dance| dance.sweep(worker, now));
    }
}
