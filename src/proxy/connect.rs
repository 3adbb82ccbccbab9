//! Opening a connection to a backend.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::{Instant, timeout},
};
use tokio_rustls::TlsConnector;

use super::pool::Connection;
use crate::{config::Upstream, oauth::Origin};

/// A connection to a host name is given up after this, so that the name is resolved again even
/// under constant load.
const NAMED_LIFETIME: Duration = Duration::from_secs(15);

/// `turn` spreads connections over the addresses that a name has.
pub(super) async fn connect(server: &Origin, settings: &Upstream, turn: usize) -> io::Result<Connection> {
    let limit = settings.connect_timeout;
    let host = server.host.trim_matches(['[', ']']);
    let mut addresses: Vec<SocketAddr> =
        timeout(limit, lookup_host((host, server.port.unwrap_or(server.default_port())))).await??.collect();
    addresses.sort();
    let mut stream = Err(io::Error::other("the name has no address"));
    for address in addresses.iter().cycle().skip(turn % addresses.len().max(1)).take(addresses.len()) {
        stream = timeout(limit, TcpStream::connect(address)).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if stream.is_ok() {
            break;
        }
    }
    let stream = stream?;
    stream.set_nodelay(true)?;
    let retire_at = host.parse::<std::net::IpAddr>().is_err().then(|| Instant::now() + NAMED_LIFETIME);
    if !server.https {
        return start(stream, retire_at).await;
    }
    let tls = settings.tls.as_ref().ok_or_else(|| io::Error::other("there are no TLS settings"))?;
    let name =
        tls.server_name.clone().map_or_else(|| ServerName::try_from(host.to_owned()).map_err(io::Error::other), Ok)?;
    start(timeout(limit, TlsConnector::from(Arc::clone(&tls.config)).connect(name, stream)).await??, retire_at).await
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    retire_at: Option<Instant>,
) -> io::Result<Connection> {
    // Old backends look headers up by their usual spelling, and write their own loosely.
    let mut builder = http1::Builder::new();
    builder
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true);
    let (sender, driver) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    let closed_at = Arc::new(OnceLock::new());
    let connection = Connection { sender, closed_at: Arc::clone(&closed_at), retire_at };
    tokio::spawn(async move {
        // An error reaches whichever request it concerns by itself.
        let _ = driver.with_upgrades().await;
        closed_at.get_or_init(Instant::now);
    });
    Ok(connection)
}
