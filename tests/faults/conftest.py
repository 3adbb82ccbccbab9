import contextlib
import time

import pytest

from support import client
from support.site import CONSUMER
from support.usage import MIB


@pytest.fixture(autouse=True)
def away_from_midnight():
    """These tests count requests by the UTC day, so none may run across a day's end."""
    if (left := -time.time() % 86_400) < 60:
        time.sleep(left)


@pytest.fixture
def capped(site):
    """Starts a gateway that dies if it asks for more than `memory` of memory."""

    def start(memory=512 * MIB, files=4096, **config):
        gateway = site.configure(**config)
        gateway.load(CONSUMER)
        gateway.command[:0] = ["prlimit", f"--data={memory}", f"--nofile={files}"]
        return site.start(gateway)

    return start


@pytest.fixture
def connect():
    """Opens connections that stay open to the end of the test, each having sent `opening`."""
    with contextlib.ExitStack() as stack:

        def connect(gateway, opening=b""):
            connection = stack.enter_context(client.connect(gateway.port))
            with contextlib.suppress(ConnectionError):
                connection.sendall(opening)
            return connection

        yield connect
