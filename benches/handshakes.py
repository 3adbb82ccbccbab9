"""A client that makes a new TLS connection for each request. wrk cannot be told whether to resume."""

import os
import socket
import ssl
import time
from collections.abc import Iterator
from statistics import quantiles

from machine import LOAD_CORE


def _call(context: ssl.SSLContext, port: int, request: bytes, session: ssl.SSLSession | None) -> ssl.SSLSession | None:
    """Returns the session that the next connection can resume."""
    with socket.create_connection(("127.0.0.1", port), 10) as plain:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with context.wrap_socket(plain, session=session) as connection:
            connection.sendall(request)
            reply = b"".join(iter(lambda: connection.recv(1 << 16), b""))
            if not reply.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"a reply was {reply[:200]!r}")
            if session and not connection.session_reused:
                raise RuntimeError("a session was not resumed")
            return connection.session


def send(requests: Iterator[bytes], port: int, seconds: float, resume: bool) -> tuple[int, int, int]:
    """One at a time. Returns how many were sent, and the median and 99th percentile in microseconds."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {LOAD_CORE})
    try:
        session = None
        latencies: list[float] = []
        end = time.monotonic() + seconds
        while (started := time.monotonic()) < end or len(latencies) < 2:
            session = _call(context, port, next(requests), session if resume else None)
            latencies.append((time.monotonic() - started) * 1e6)
    finally:
        os.sched_setaffinity(0, cores)
    percentiles = quantiles(latencies, n=100, method="inclusive")
    return len(latencies), round(percentiles[49]), round(percentiles[98])
