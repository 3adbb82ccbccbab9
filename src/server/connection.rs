//! One client connection: TLS, the choice of HTTP version, and its end.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering},
    task::Poll,
};

use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsAcceptor;

use super::{
    activity::{Activity, Order},
    exchange,
    socket::Socket,
    worker::{Open, Worker},
};
use crate::gate::Peer;

/// A connection as its requests see it. It counts as open for as long as any of them holds it, which
/// a WebSocket does after HTTP is done with it.
pub(super) struct Client {
    open: Open,
    pub peer: Peer,
    pub activity: Arc<Activity>,
    place: usize,
}

impl Client {
    pub fn worker(&self) -> &Worker {
        &self.open.0
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.worker().connections.remove(self.place);
    }
}

/// An error here is the client's affair: it left, or spoke no HTTP.
pub(super) async fn serve(stream: std::net::TcpStream, open: Open) -> io::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    stream.set_nodelay(true)?;
    let tls = open.0.common.live.load().config.tls.clone();
    let peer =
        Peer { address: stream.peer_addr()?.ip().to_canonical(), local: stream.local_addr()?, tls: tls.is_some() };
    let (place, activity) = open.0.connections.add();
    let client = Arc::new(Client { open, peer, activity, place });

    // Nothing is allocated for a connection until its client speaks.
    let mut first = [0; 4];
    unless_ordered(&client.activity, stream.peek(&mut first)).await?;
    let stream = Socket::new(stream, Arc::clone(&client.activity));
    match tls {
        None => speak_http(stream, &first == b"PRI ", &client).await,
        Some(tls) => {
            let stream = unless_ordered(&client.activity, Box::pin(TlsAcceptor::from(tls).accept(stream))).await?;
            let multiplexed = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            speak_http(Box::new(stream), multiplexed, &client).await;
        }
    }
    Ok(())
}

async fn unless_ordered<T>(activity: &Activity, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let mut work = pin!(work);
    let watched = poll_fn(|cx| match (activity.order(cx.waker()), work.as_mut().poll(cx)) {
        (Order::Finish | Order::Close, Poll::Pending) => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
        (_, polled) => polled,
    });
    watched.await
}

/// Boxed, so that a connection's task is no larger than the version of HTTP that it speaks.
fn speak_http<'a>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    multiplexed: bool,
    client: &'a Arc<Client>,
) -> Pin<Box<dyn Future<Output = ()> + Send + 'a>> {
    let limits = client.worker().common.live.load().config.limits;
    client.activity.multiplexed.store(multiplexed, Ordering::Relaxed);
    let stream = TokioIo::new(stream);
    let owned = Arc::clone(client);
    let service = service_fn(move |request| exchange::handle(&owned, request));
    if multiplexed {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_header_list_size(u32::try_from(limits.head).unwrap_or(u32::MAX))
            .max_concurrent_streams(128)
            .max_send_buf_size(64 << 10);
        drive(builder.serve_connection(stream, service), http2::Connection::graceful_shutdown, &client.activity)
    } else {
        let mut builder = http1::Builder::new();
        // The sweep keeps the time for the head: hyper's timer would count idle time as well.
        builder.header_read_timeout(None).max_header_size(limits.head).max_buf_size(limits.head.max(64 << 10) * 2);
        // `Socket` notices a client that leaves. hyper would do it by reading during each request,
        // into a second buffer.
        builder.half_close(true);
        let connection = builder.title_case_headers(true).serve_connection(stream, service).with_upgrades();
        drive(connection, http1::UpgradeableConnection::graceful_shutdown, &client.activity)
    }
}

fn drive<'a, C: Future + Unpin + Send + 'a>(
    mut connection: C,
    finish: fn(Pin<&mut C>),
    activity: &'a Activity,
) -> Pin<Box<dyn Future<Output = ()> + Send + 'a>> {
    let mut finishing = false;
    Box::pin(poll_fn(move |cx| {
        match activity.order(cx.waker()) {
            Order::Close => return Poll::Ready(()),
            Order::Finish if !finishing => {
                // A request that has just arrived is taken up first.
                if Pin::new(&mut connection).poll(cx).is_ready() {
                    return Poll::Ready(());
                }
                finishing = true;
                finish(Pin::new(&mut connection));
            }
            _ => {}
        }
        Pin::new(&mut connection).poll(cx).map(drop)
    }))
}
