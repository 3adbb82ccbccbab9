"""The gateway's memory with many idle connections, and over a long load."""

import contextlib
import http.client
import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor

from contenders import REDIS, Rig
from traffic import WORKLOADS, Requests

IDLE_CONNECTIONS = 10_000
STRETCH_SECONDS = 15


def with_idle_connections(rig: Rig) -> float:
    """Each connection has carried one signed request, so it has its buffers."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    requests = Requests(rig.folder / "idle", WORKLOADS[0], IDLE_CONNECTIONS, IDLE_CONNECTIONS)
    with rig.proxy(REDIS) as proxy, contextlib.ExitStack() as stack, requests.file.open("rb") as file:
        connections = []
        while request := file.read(requests.size):
            connections.append(stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port), 10)))
            connections[-1].sendall(request)
            with http.client.HTTPResponse(connections[-1]) as reply:
                reply.begin()
                if (reply.status, len(reply.read())) != (200, 256):
                    raise RuntimeError(f"a reply was {reply.status}")
        time.sleep(1)
        megabytes = proxy.megabytes("VmRSS")
        for connection in connections:
            connection.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                connection.recv(1)
                raise RuntimeError("the gateway closed an idle connection")
        return megabytes


def under_long_load(rig: Rig, contender: str, minutes: int, rate: int) -> tuple[list[float], float]:
    """The resident memory after each minute, and the requests a second that were reached."""

    def sign(stretch: int) -> Requests:
        return Requests(rig.folder / f"long-{stretch % 2}", WORKLOADS[0], (STRETCH_SECONDS + 1) * rate, rate)

    megabytes, sent, per_minute = [], 0, 60 // STRETCH_SECONDS
    with rig.proxy(contender) as proxy, ThreadPoolExecutor(1) as signer:
        upcoming = signer.submit(sign, 0)
        for stretch in range(1, minutes * per_minute + 1):
            requests, upcoming = upcoming.result(), signer.submit(sign, stretch)
            sent += requests.send(proxy.port, STRETCH_SECONDS, 200, rate).requests
            if stretch % per_minute == 0:
                megabytes.append(proxy.megabytes("VmRSS"))
    return megabytes, sent / (minutes * 60)
