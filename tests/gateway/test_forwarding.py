"""The proxy: protocols, streaming, several servers, and backends that fail."""

import json
import subprocess
import threading
import time
from collections import Counter

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect as open_websocket
from websockets.sync.server import serve as serve_websockets

from support.client import Request, connect, read_reply, receive_until
from support.processes import free_port, wait_for


def test_http2_requests_are_verified_and_forwarded(site):
    gateway = site.gateway()
    request = gateway.sign("POST", "/a?b=1", body="c=2", token="token")
    headers = [f"-HAuthorization: {request.headers['Authorization']}", "-HCookie: a=1", "-HCookie: b=2"]
    command = [
        "curl",
        "-s",
        "--http2-prior-knowledge",
        "-w",
        "\n%{json}",
        "-d",
        "c=2",
        *headers,
        gateway.url + request.target,
    ]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    assert (result["http_code"], result["http_version"]) == (200, "2")
    seen = site.backend.last
    assert (seen.target, seen.body, seen.headers.get_all("Cookie")) == ("/a?b=1", b"c=2", ["a=1; b=2"])


def test_connections_to_the_backend_are_kept_and_reused(site):
    gateway = site.gateway(workers=1, routes=[{"path": "/", "idle_timeout": "1m"}])
    assert {gateway.call(method).status for method in ["GET", "POST", "HEAD", "DELETE"] * 5} == {200}
    assert len({seen.peer_port for seen in site.backend.requests}) == 1


def test_an_upload_reaches_the_backend_before_it_has_ended(site):
    gateway = site.gateway()
    with connect(gateway.port) as connection:
        request = gateway.sign("PUT", headers={"Content-Type": "text/plain", "Transfer-Encoding": "chunked"})
        connection.sendall(request.encode(gateway.url[7:]) + b"2\r\nab\r\n")
        wait_for(lambda: site.backend.connections, "the backend to be called")
        connection.sendall(b"1\r\nc\r\n0\r\n\r\n")
        assert read_reply(connection).status == 200
    assert site.backend.last.body == b"abc"


def test_events_arrive_one_by_one_outlast_the_timeout_and_end_with_trailers(site):
    first_was_read = threading.Event()

    def events(handler, _):
        head = (
            "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n"
        )
        handler.wfile.write(head.encode() + b"9\r\ndata: 1\n\n\r\n")
        first_was_read.wait(30)
        time.sleep(2.5)
        handler.wfile.write(b"9\r\ndata: 2\n\n\r\n0\r\nX-Sum: 3\r\n\r\n")

    site.backend.respond = events
    gateway = site.gateway(routes=[{"path": "/", "timeout": "2s"}])
    with connect(gateway.port) as connection:
        connection.sendall(gateway.sign(headers={"TE": "trailers"}).encode(gateway.url[7:]))
        receive_until(connection, b"data: 1")
        first_was_read.set()
        assert b"data: 2" in receive_until(connection, b"0\r\nX-Sum: 3\r\n\r\n")
    assert site.backend.last.headers["TE"] == "trailers"


def test_a_signed_websocket_is_tunnelled_with_its_identity(site):
    def echo(socket):
        for message in socket:
            socket.send(f"{socket.request.headers['X-User-Id']}: {message}")

    with serve_websockets(echo, "127.0.0.1", port := free_port()) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        gateway = site.gateway(
            routes=[{"path": "/", "upstream": f"http://127.0.0.1:{port}"}], limits={"head_timeout": "1s"}
        )
        url = f"ws://127.0.0.1:{gateway.port}/chat"
        with open_websocket(url, additional_headers=gateway.sign("GET", "/chat", token="token").headers) as socket:
            for message in ("hello", "x" * 200_000):
                socket.send(message)
                assert socket.recv(30) == f"alice: {message}"
                time.sleep(1.5)
        with pytest.raises(InvalidStatus, match="401"), open_websocket(url):
            pass


def test_a_backend_that_switches_protocols_unasked_opens_no_tunnel(site):
    site.backend.respond = lambda handler, _: handler.wfile.write(
        b"HTTP/1.1 101 x\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n"
    )
    gateway = site.gateway(routes=[{"path": "/", "auth": "none"}])
    assert gateway.send(Request("GET", "/", {"Connection": "Upgrade", "Upgrade": "h2c"})).status == 502


def test_servers_share_the_load_and_a_dead_one_is_skipped_until_it_returns(site):
    second = site.add_backend()
    gateway = site.gateway(routes=[{"path": "/", "upstream": [site.backend.url, f"http://localhost:{second.port}"]}])
    assert Counter(gateway.call().status for _ in range(20)) == {200: 20}
    assert len(site.backend.requests) == len(second.requests) == 10
    second.stop()
    assert Counter(gateway.call("POST").status for _ in range(20)) == {200: 20}
    returned = site.add_backend(port=second.port)
    wait_for(lambda: gateway.call().status == 200 and returned.requests, "the server to be used again")


def test_an_unreachable_backend_is_502_and_a_slow_one_504(site):
    site.backend.respond = lambda *_: time.sleep(30)
    dead = {"path": "/dead", "upstream": f"http://127.0.0.1:{free_port()}"}
    gateway = site.gateway(routes=[dead, {"path": "/", "timeout": "300ms"}])
    assert gateway.call("GET", "/dead").verdict == "502 upstream_unreachable"
    assert gateway.call().verdict == "504 upstream_timeout"
    wait_for(lambda: len(site.backend.requests) == 1, "the one request to arrive")


def test_a_slow_upload_is_not_the_backends_timeout(site):
    gateway = site.gateway(routes=[{"path": "/", "timeout": "1s"}])
    with connect(gateway.port) as connection:
        request = gateway.sign("PUT", headers={"Content-Type": "text/plain", "Content-Length": "2"})
        connection.sendall(request.encode(gateway.url[7:]) + b"a")
        time.sleep(2.5)
        connection.sendall(b"b")
        assert read_reply(connection).status == 200


def test_a_reply_that_is_cut_short_reaches_the_client_cut_short(site):
    def half(handler, _):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n")
        handler.close_connection = True

    site.backend.respond = half
    with pytest.raises(Exception, match="IncompleteRead|closed connection"):
        site.gateway().call()


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_backend_that_closes_idle_connections_causes_no_502(site, method):
    gateway = site.gateway(workers=1)
    for _ in range(50):
        assert gateway.call(method).status == 200
        site.backend.close_connections()
    assert len(site.backend.requests) == 50


@pytest.mark.parametrize(
    ("line", "status", "arrivals"),
    [("GET /", 200, 2), ("PUT /", 200, 2), ("POST /", 502, 1), ("PATCH /", 502, 1), ("GET /?_method=POST", 502, 1)],
)
def test_only_an_idempotent_request_is_sent_again_and_without_a_second_admit(site, line, status, arrivals):
    def hang_up_on_the_second(handler, _):
        if len(site.backend.requests) == 2:
            handler.close_connection = True
        else:
            handler.reply()

    site.backend.respond = hang_up_on_the_second
    gateway = site.gateway(
        workers=1, routes=[{"path": "/", "idle_timeout": "1m"}], plans={"default": {"quota": "9/month"}}
    )
    gateway.call()
    reply = gateway.call(*line.split())
    assert (reply.status, reply.headers["X-RateLimit-Remaining"]) == (status, "7")
    assert [seen.headers["X-Request-Id"] for seen in site.backend.requests[1:]] == [
        reply.headers["X-Request-Id"]
    ] * arrivals


def test_a_request_that_kills_a_new_connection_is_not_sent_again(site):
    site.backend.respond = lambda handler, _: setattr(handler, "close_connection", True)
    assert site.gateway().call().status == 502
    assert len(site.backend.requests) == 1


def test_posts_use_the_pool_again_soon_after_a_backend_restart(site):
    gateway = site.gateway(workers=1)
    gateway.call("POST")
    site.backend.close_connections()

    def reused():
        assert gateway.call("POST").status == 200
        ports = [seen.peer_port for seen in site.backend.requests]
        return ports[-1] in ports[:-1]

    wait_for(reused, "a connection to be reused")
