"""Clients that keep calling while a test breaks things."""

import http.client
import itertools
import threading
import time
from collections import Counter
from dataclasses import dataclass

from support import client
from support.processes import wait_for

PUBLIC = "https://api.example.com"
# A store timeout that a busy machine does not reach, for tests in which no request may get a 503.
PATIENT = {"timeout": "20s"}


@dataclass
class Call:
    request: client.Request
    # A reply's verdict; "no connection" if none was made; "lost" if one was made and gave no reply.
    verdict: str
    answered_at: float


def attempt(gateway, request):
    """Sends a request to a gateway that may be down, and returns the verdict."""
    try:
        return gateway.send(request).verdict
    except ConnectionRefusedError:
        return "no connection"
    except (OSError, http.client.HTTPException):
        return "lost"


def await_service(gateway, **options):
    wait_for(lambda: gateway.call(**options).status == 200, "requests to be served")


def probe(gateway, path):
    return gateway.admin("GET", path).status_code


class Traffic:
    """While entered, sends requests that each have a target of their own, signed for PUBLIC, on kept connections.

    As a load balancer would, it moves on from a gateway that refuses connections, and never sends anything twice.
    """

    def __init__(self, gateways, keys=("key",), clients=4, per_connection=20):
        self.gateways, self.keys, self.per_connection, self.calls = gateways, keys, per_connection, []
        self._numbers, self._done = itertools.count(), threading.Event()
        self._threads = [threading.Thread(target=self._run, args=(first,)) for first in range(clients)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def _run(self, first):
        for turn in itertools.count(first):
            if self._done.wait(0.005):
                return
            try:
                connection = client.connect(self.gateways[turn % len(self.gateways)].port)
            except OSError:
                continue
            with connection:
                for _ in range(self.per_connection):
                    if self._done.wait(0.002) or not self._call(connection):
                        break

    def _call(self, connection):
        """Returns whether the connection can be used again."""
        number = next(self._numbers)
        request = client.sign(PUBLIC, "POST", f"/{number}", key=self.keys[number % len(self.keys)])
        try:
            connection.sendall(request.encode("api.example.com"))
            reply = client.read_reply(connection)
        except (OSError, http.client.HTTPException):
            reply = None
        self.calls.append(Call(request, reply.verdict if reply else "lost", time.monotonic()))
        return reply and reply.headers["Connection"] != "close"

    @property
    def verdicts(self):
        return Counter(call.verdict for call in self.calls)

    @property
    def served(self):
        return [call for call in self.calls if call.verdict == "200"]

    def await_served(self, count=30):
        """Until that many further requests in a row have been served."""
        since = len(self.calls)

        def all_served():
            latest = self.calls[since:][-count:]
            return len(latest) == count and all(call.verdict == "200" for call in latest)

        wait_for(all_served, "the traffic to be served")
