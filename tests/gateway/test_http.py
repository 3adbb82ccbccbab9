"""HTTP/1.1 on both sides, against a backend that is a bare socket."""

import socket

import pytest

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
