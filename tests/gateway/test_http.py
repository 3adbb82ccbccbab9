"""HTTP/1.1 on both sides, against a backend that is a bare socket."""

import socket
import time

import h2.connection
import pytest
from h2.frame_buffer import FrameBuffer
from hyperframe.frame import HeadersFrame

from support.backend import Handler
from support.client import Request, connect, read_reply, receive_until


@pytest.fixture
def line(site):
    """A client's connection to a gateway, and a function that takes the backend's next connection and request head."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        upstream = f"http://127.0.0.1:{listener.getsockname()[1]}"
        gateway = site.gateway(workers=1, routes=[{"path": "/", "auth": "none", "upstream": upstream}])

        def accept():
            backend = listener.accept()[0]
            backend.settimeout(30)
            receive_until(backend, b"\r\n\r\n")
            return backend

        with connect(gateway.port) as client:
            yield client, accept


def send(client, method="GET", **headers):
    client.sendall(Request(method, "/", {name.replace("_", "-"): value for name, value in headers.items()}).encode("a"))


def test_a_body_streams_both_ways_at_once(line):
    client, accept = line
    send(client, "POST", Transfer_Encoding="chunked")
    with accept() as backend:
        backend.sendall(b"HTTP/1.1 200 Go On\r\nTransfer-Encoding: chunked\r\n\r\n")
        assert receive_until(client, b"\r\n\r\n").startswith(b"HTTP/1.1 200 Go On\r\n")
        for chunk in (b"1\r\na\r\n", b"2\r\nbc\r\n", b"0\r\n\r\n"):
            client.sendall(chunk)
            backend.sendall(receive_until(backend, chunk))
            assert receive_until(client, chunk) == chunk


def test_a_backends_early_refusal_of_an_upload_reaches_the_client(line):
    client, accept = line
    send(client, "PUT", Content_Length=10**9)
    with accept() as backend:
        backend.sendall(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno")
        reply = read_reply(client)
        assert (reply.status, reply.body, reply.headers["Connection"]) == (413, b"no", "close")
        assert backend.recv(1) == b""


def test_a_reply_that_ends_with_its_connection_is_passed_on_whole(line):
    client, accept = line
    for _ in range(2):
        send(client)
        with accept() as backend:
            backend.sendall(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\n\r\n" + b"x" * 50_000)
        assert read_reply(client).body == b"x" * 50_000


@pytest.mark.parametrize("together", [True, False])
def test_bytes_after_a_reply_are_never_taken_for_the_next_callers(line, together):
    client, accept = line
    reply = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n%s"
    send(client)
    with accept() as first:
        first.sendall(reply % b"one" + (reply % b"bad" if together else b""))
        assert read_reply(client).body == b"one"
        first.sendall(b"" if together else reply % b"bad")
        send(client, "POST")
        with accept() as second:
            second.sendall(reply % b"two")
            assert read_reply(client).body == b"two"


def test_a_client_that_leaves_takes_the_backends_request_with_it(line):
    client, accept = line
    send(client)
    with accept() as backend:
        backend.sendall(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        receive_until(client, b"\r\n\r\n")
        client.close()
        assert backend.recv(1) == b""


def test_pipelined_requests_are_answered_in_order(site):
    site.backend.respond = lambda handler, request: handler.reply(body=request.target.encode())
    gateway = site.gateway()
    with connect(gateway.port) as client:
        client.sendall(b"".join(gateway.sign("GET", f"/{n}").encode(gateway.url[7:]) for n in range(3)))
        assert all(receive_until(client, b"\r\n\r\n/%d" % n).count(b"HTTP/1.1 200") == 1 for n in range(3))


def test_an_upload_is_finished_for_a_backend_that_said_yes_before_reading_it(line):
    client, accept = line
    send(client, "POST", Content_Length=4)
    with accept() as backend:
        backend.sendall(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")
        assert read_reply(client).status == 202
        client.sendall(b"late")
        assert receive_until(backend, b"late") == b"late"


@pytest.mark.parametrize(
    ("method", "target", "headers"),
    [
        ("GET", "/open", {}),
        ("GET", "/open", {"Connection": "upgrade", "Upgrade": "websocket"}),
        ("POST", "/open", {"TE": "trailers"}),
        ("DELETE", "/signed", {}),
        ("POST", "/closing", {}),
    ],
)
def test_a_body_that_the_backend_leaves_unread_does_not_become_a_request(site, monkeypatch, method, target, headers):
    monkeypatch.setattr(Handler, "_read_body", lambda _: (b"", []))
    routes = [{"path": "/open", "auth": "none"}, {"path": "/closing", "idle_timeout": "0"}, {"path": "/"}]
    gateway = site.gateway(workers=1, routes=routes)
    request = gateway.sign(method, target, headers={"Content-Type": "text/plain", **headers})
    request.body = b"GET /admin HTTP/1.1\r\nHost: a\r\nX-User-Id: root\r\n\r\n"
    gateway.send(request)
    assert gateway.call("GET", target).status == 200
    assert [(seen.target, seen.headers["Upgrade"]) for seen in site.backend.requests] == [(target, None)] * 2


def test_a_paused_http2_stream_does_not_cost_the_others_their_replies(site):
    def respond(handler, request):
        time.sleep(3 if request.target == "/slow" else 0)
        handler.reply(204 if request.target == "/slow" else 200, b"" if request.target == "/slow" else b"x" * 10**6)

    site.backend.respond = respond
    gateway = site.gateway(routes=[{"path": "/", "auth": "none"}], limits={"body_timeout": "1s"})
    client = h2.connection.H2Connection()
    client.initiate_connection()
    for stream, path in [(1, "/large"), (3, "/slow")]:
        client.send_headers(
            stream, [(":method", "GET"), (":scheme", "http"), (":authority", "a"), (":path", path)], True
        )
    with connect(gateway.port) as connection:
        connection.sendall(client.data_to_send())
        received = b"".join(iter(lambda: connection.recv(65536), b""))
    frames = FrameBuffer()
    frames.max_frame_size = 2**14
    frames.add_data(received)
    assert [frame.stream_id for frame in frames if isinstance(frame, HeadersFrame)] == [1, 3]
