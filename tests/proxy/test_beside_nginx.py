"""The same messages through real nginx and through the gateway. Every difference is in the manual's table."""

import http.client
import json
import re
from types import SimpleNamespace

import pytest

from support.client import connect
from support.gateway import ROOT
from support.odd_messages import odd_replies, odd_requests
from support.raw_backend import RawBackend
from support.web_servers import ApachePhp, Nginx, Wsgiref

# Each proxy frames a message and manages its connections in its own way, and the gateway adds its own headers.
OWN = re.compile(r"(?i)(connection|keep.alive|transfer.encoding|content.length|date|server|x.request.id|x.forwarded.*)")
GET = b"GET / HTTP/1.1\r\nHost: a\r\n%s\r\n"
OK = b"HTTP/1.1 200 OK\r\n%sContent-Length: 2\r\n\r\nok"


def proxies(site, backend, **route):
    """The ports of nginx and of the gateway."""
    route = {"path": "/", "auth": "none", "upstream": backend.url, "preserve_host": True, **route}
    return site.start(Nginx(site.folder, backend.url)).port, site.gateway(routes=[route], records=[]).port


def fields(lines):
    """In the order of their names, whose spelling counts. The values of one name keep their order."""
    pairs = [(name, value.strip(" \t")) for name, value in lines if not OWN.fullmatch(name)]
    return sorted(pairs, key=lambda pair: pair[0].lower())


def send(port, request):
    with connect(port) as connection, http.client.HTTPResponse(connection) as reply:
        connection.sendall(request)
        reply.begin()
        return SimpleNamespace(
            status=reply.status, reason=reply.reason, fields=fields(reply.headers.raw_items()), body=reply.read()
        )


def arrival(backend, port, request):
    """What the backend got of a request, or the status with which the proxy refused it."""
    backend.requests.clear()
    status = send(port, request).status
    if not backend.requests:
        return status
    head, body = backend.requests[0]
    first_line, *lines = head.decode("latin-1").removesuffix("\r\n\r\n").split("\r\n")
    return first_line, fields(line.split(":", 1) for line in lines), body


def test_odd_requests_reach_the_backend_as_they_do_through_nginx(site):
    backend = site.add_raw_backend()
    nginx, gateway = proxies(site, backend)
    for request in odd_requests(300):
        expected = arrival(backend, nginx, request)
        assert isinstance(expected, tuple), request[:300]
        assert arrival(backend, gateway, request) == expected, request[:300]


def test_odd_replies_reach_the_client_as_they_do_through_nginx(site):
    backend = site.add_raw_backend(closes=True)
    nginx, gateway = proxies(site, backend)
    for backend.reply in odd_replies(300):
        for request in (GET % b"", GET.replace(b"1.1", b"1.0") % b""):
            expected = send(nginx, request)
            assert expected.status != 502, backend.reply[:300]
            assert send(gateway, request) == expected, backend.reply[:300]


@pytest.mark.parametrize("stack", ["apache", "wsgiref"])
def test_an_old_stack_sees_and_says_the_same_as_behind_nginx(site, stack):
    def view(port, request):
        reply = send(port, request)
        if reply.status == 200:
            seen = json.loads(reply.body)
            reply.body = {name: value for name, value in seen.items() if not OWN.fullmatch(name.removeprefix("HTTP_"))}
        return reply

    if stack == "apache":
        backend = site.start(ApachePhp(site.folder))
    else:
        site.backends.append(backend := Wsgiref())
    # wsgiref needs no setting, since it answers in HTTP/1.0.
    nginx, gateway = proxies(site, backend, buffer_body=stack == "apache")
    assert send(gateway, GET % b"").status == 200

    served = 0
    for request in odd_requests(100):
        expected = view(nginx, request)
        assert view(gateway, request) == expected, request[:300]
        served += expected.status == 200
    assert served > 80


def request_line(line):
    return line + b"\r\nHost: a\r\n\r\n"


# The words in the manual's table; the request; the backend's reply; and the status through nginx and the gateway.
DIFFERENCES = [
    ("A path with a dot segment", request_line(b"GET /a/../b HTTP/1.1"), RawBackend.OK, 200, 400),
    ("Two `Content-Type` headers", GET % b"Content-Type: a/b\r\nContent-Type: c/d\r\n", RawBackend.OK, 200, 400),
    ("A request header with a control byte", GET % b"A: b\x01\r\n", RawBackend.OK, 200, 400),
    ("or an invalid name", GET % b"A(b): 1\r\n", RawBackend.OK, 200, 400),
    ("More than 2,000 request headers", GET % (b"A: 1\r\n" * 2001), RawBackend.OK, (200, 400), 431),
    ("A `#` in the target", request_line(b"GET /a#b HTTP/1.1"), RawBackend.OK, 200, 200),
    ("Two `Cookie` headers", GET % b"Cookie: a=1\r\nCookie: b=2\r\n", RawBackend.OK, 200, 200),
    ("Headers that `Connection` names", GET % b"Connection: X-Hop\r\nX-Hop: 1\r\n", RawBackend.OK, 200, 200),
    ("Headers that only the gateway may set", GET % b"X-User-Id: root\r\n", RawBackend.OK, 200, 200),
    ("`Max-Forwards`", request_line(b"OPTIONS / HTTP/1.1\r\nMax-Forwards: 2"), RawBackend.OK, 200, 200),
    ("`TRACE`", request_line(b"TRACE / HTTP/1.1"), RawBackend.OK, 405, 200),
    ("A reply header with a control byte", GET % b"", OK % b"A: b\x01c\r\n", 200, 200),
    ("A reply line that is no header", GET % b"", OK % b"A b: 1\r\n", 502, 200),
    ("`X-Accel-*`", GET % b"", OK % b"X-Accel-Expires: 0\r\n", 200, 200),
    ("a bare line feed", GET % b"", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\nok\n0\n\n", 200, None),
    ("A reply with no status line", GET % b"", b"just text\n", None, 502),
]


def test_the_manual_lists_each_known_difference(site):
    def outcome(port, request):
        try:
            reply = send(port, request)
        except (http.client.HTTPException, ConnectionError):
            return None, None
        return reply.status, (reply.fields, arrival(backend, port, request))

    manual = (ROOT / "docs/3-reference/forwarding.md").read_text()
    backend = site.add_raw_backend(closes=True)
    nginx, gateway = proxies(site, backend)
    for words, request, backend.reply, through_nginx, through_gateway in DIFFERENCES:
        theirs, ours = outcome(nginx, request), outcome(gateway, request)
        assert theirs[0] in (through_nginx if isinstance(through_nginx, tuple) else [through_nginx]), words
        assert (ours[0], ours != theirs, words in manual) == (through_gateway, True, True), words
