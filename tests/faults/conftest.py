import contextlib

import pytest

from support import client
from support.site import CONSUMER
from support.usage import MIB


@pytest.fixture(autouse=True)
def counting_by_the_day(away_from_midnight):
    """All of these tests do."""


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
