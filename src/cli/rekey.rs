//! `valetgate rekey`

use serde_json::json;

use super::{
    output::Output,
    progress::Progress,
    site::{IfMissing, Opened, Site},
};
use crate::import::Observer;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    site: Site,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn run(Args { site, output }: Args) -> anyhow::Result<()> {
    let Opened { registry, codec, store, .. } = site.open(IfMissing::Fail).await?;
    anyhow::ensure!(codec.has_keys(), "there is no encryption key to seal with: `store.encryption_keys` is empty");
    let mut progress = Progress::new();
    progress.stage("sealing", None);
    let resealed = registry.rekey(|records| progress.advance(records as u64)).await?;
    drop(progress);
    // The embedded store's log still holds the records as they were.
    store.close();
    Ok(output.record(&json!({ "resealed": resealed }))?)
}
