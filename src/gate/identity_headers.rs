//! What the backend is told of the caller.

use super::decision::Pass;
use crate::config::Config;

/// Each identity header's name, with its value if the request has one.
pub fn identity_headers<'a>(
    config: &'a Config,
    pass: Option<&'a Pass>,
) -> impl Iterator<Item = (&'a str, Option<&'a [u8]>)> {
    let names = &config.identity_headers;
    let consumer = pass.map(|pass| &pass.caller.consumer.record);
    let always = [
        (&names.consumer, consumer.map(|consumer| consumer.key.as_bytes())),
        (&names.user, pass.and_then(|pass| Some(pass.user.as_ref()?.as_bytes()))),
        (&names.scopes, pass.map(|pass| pass.caller.scopes().as_bytes())),
    ];
    let plan =
        names.plan.iter().map(move |name| (name, consumer.map(|own| config.plans.get(&own.plan).name.as_bytes())));
    let metadata = names
        .metadata
        .iter()
        .map(move |named| (&named.header, consumer.and_then(|own| Some(own.metadata.get(&named.field)?.as_bytes()))));
    always.into_iter().chain(plan).chain(metadata).map(|(name, value)| (name.as_str(), value))
}
