//! `valetgate demo`

use std::{
    io::{self, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use super::sign::curl;
use crate::{
    config::Config,
    config::values,
    demo::{CONSUMER_KEY, Demo, TOKEN},
    server::{self, Addresses},
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The gateway's address [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = values::listen_address)]
    listen: Option<SocketAddr>,
    /// Not read: the demo writes a configuration of its own
    #[arg(short, long, value_name = "FILE", hide = true)]
    config: Option<PathBuf>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    anyhow::ensure!(
        args.config.is_none(),
        "the demo writes its own configuration; to run yours, use `valetgate serve`"
    );

    let demo = Demo::prepare(args.listen).await?;
    let greet = |_: &Config, mut addresses: Addresses| {
        // A browser cannot go to 0.0.0.0.
        match &mut addresses.gateway {
            SocketAddr::V4(address) if address.ip().is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST),
            SocketAddr::V6(address) if address.ip().is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST),
            _ => {}
        }
        demo.start_servers(addresses.gateway);
        if let Ok(text) = instructions(&demo, &addresses) {
            let _ = io::stdout().write_all(text.as_bytes());
        }
    };
    server::run(demo.source(), greet).await
}

fn instructions(demo: &Demo, addresses: &Addresses) -> anyhow::Result<String> {
    let gateway = format!("http://{}", addresses.gateway);
    let url = format!("{gateway}/users/alice/queue");
    let call = curl("GET", &url, &demo.authorization(&url)?, None);
    // A refusal is easier to read as JSON, and ends with no line break.
    let call = format!(r"{call} -H 'Accept: application/json' -w '\n'");

    let quoted = |path: &std::path::Path| shlex::try_quote(&path.to_string_lossy()).map(String::from);
    let program = quoted(&std::env::current_exe()?)?;
    let config = quoted(&demo.config_file())?;
    let admin = addresses.admin.map(|admin| format!("http://{admin}")).unwrap_or_default();
    let admin_token = demo.admin_token.expose();
    let consumer_secret = demo.consumer_secret.expose();
    let token_secret = demo.token_secret.expose();
    let application = demo.application_url();
    Ok(format!(
        "
valetgate is running at {gateway}, in front of a sample backend that has no OAuth code.
Paste these into another terminal.

1. A signed call goes through, and the backend shows the identity headers that it got:

{call}

2. The very same request again is a replay, and gets 401 nonce_used:

{call}

3. Ten calls at once meet the default plan's 4 a second, and the rest get 429:

for i in 1 2 3 4 5 6 7 8 9 10; do {program} sign -c {config} --token {TOKEN} GET '{url}' | sh 2>/dev/null & done | grep -o 'HTTP/1.1 [0-9A-Za-z ]*' | sort

4. To go through the three-legged dance, open the sample application in a browser:

{application}

To get a key as a developer would, and to see the API as its operator does, with a made-up month of usage:
  portal           {gateway}/developers
  console          {admin}/console
  admin token      {admin_token}

To try a client of your own:
  consumer key     {CONSUMER_KEY}
  consumer secret  {consumer_secret}
  token            {TOKEN}
  token secret     {token_secret}
  token endpoints  {gateway}/oauth/request_token and /oauth/access_token (callback: oob)
  configuration    {config}
  metrics          {admin}/metrics

Press Ctrl-C to stop. Nothing is kept.

"
    ))
}
