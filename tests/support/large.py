"""The largest requests that the default limits let in."""

import http.client
import os
from concurrent.futures import ThreadPoolExecutor

from support import client
from support.traffic import PUBLIC
from support.usage import MIB


def head_of(gateway, request, length):
    """The head of `request`, announcing a body of `length`."""
    headers = {**request.headers, "Content-Length": length}
    return client.Request(request.method, request.target, headers).encode(f"127.0.0.1:{gateway.port}")


def largest_forgery():
    """Nearly 2 MiB and 10,000 parameters, out of order and with a wrong signature."""
    forged = client.sign(PUBLIC, "POST", body="a=1", secret="wrong")
    # Each `!` takes five bytes in the base string.
    forged.body = b"&".join(b"%d=" % (number * 7919 % 9990) + b"!" * 202 for number in range(9990))
    return forged


def echo_gibibyte(gateway, listener):
    """Uploads 1 GiB to a backend that is played on `listener`, downloads as much, and checks every byte."""
    block, blocks = os.urandom(MIB), 1024

    def play_backend():
        listener.settimeout(30)
        with listener.accept()[0] as connection, connection.makefile("rb") as incoming:
            while incoming.readline().strip():
                pass
            assert all(incoming.read(MIB) == block for _ in range(blocks))
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (blocks * MIB))
            for _ in range(blocks):
                connection.sendall(block)

    with ThreadPoolExecutor() as pool, client.connect(gateway.port) as connection:
        backend = pool.submit(play_backend)
        connection.sendall(head_of(gateway, gateway.sign("PUT"), blocks * MIB))
        for _ in range(blocks):
            connection.sendall(block)
        with http.client.HTTPResponse(connection) as reply:
            reply.begin()
            assert all(reply.read(MIB) == block for _ in range(blocks))
        backend.result()
