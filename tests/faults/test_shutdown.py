"""SIGTERM, and restarts under load."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import client
from support.processes import wait_for
from support.traffic import PATIENT, PUBLIC, Traffic, attempt, probe
from support.usage import charged


@pytest.fixture
def release(site):
    """The backend holds its replies until this is set."""
    release = threading.Event()
    site.backend.respond = lambda handler, _: release.wait(60) and handler.reply()
    yield release
    release.set()


@pytest.fixture
def in_flight(site, release):
    """Sends a request, and returns its future verdict once the backend has it."""

    def send(gateway):
        verdict = pool.submit(attempt, gateway, gateway.sign("POST"))
        wait_for(lambda: site.backend.requests, "the request to arrive")
        return verdict

    with ThreadPoolExecutor() as pool:
        yield send
        release.set()


def refuses_connections(gateway):
    return attempt(gateway, client.Request("GET", "/")) == "no connection"


def test_readiness_fails_and_a_request_in_flight_finishes(site, release, in_flight):
    gateway = site.gateway()
    verdict = in_flight(gateway)
    gateway.signal(signal.SIGTERM)
    wait_for(lambda: refuses_connections(gateway), "the listener to close")
    assert (probe(gateway, "/readyz"), probe(gateway, "/healthz")) == (503, 200)
    release.set()
    assert (verdict.result(), gateway.child.wait(20)) == ("200", 0)


def test_during_the_delay_requests_are_served_and_told_to_move_on(site):
    gateway = site.gateway(shutdown={"delay": "1m"})
    gateway.signal(signal.SIGTERM)
    wait_for(lambda: gateway.call().headers["Connection"] == "close", "replies to close their connections")
    assert (gateway.call().verdict, probe(gateway, "/readyz")) == ("200", 503)
    assert gateway.terminate() == 0, "a second signal ends it at once"


def test_a_request_that_never_ends_is_cut_off_at_the_deadline(site, in_flight):
    gateway = site.gateway(shutdown={"deadline": "500ms"})
    verdict = in_flight(gateway)
    assert (gateway.terminate(), verdict.result()) == (0, "lost")
    assert "deadline has passed" in gateway.stderr


def test_idle_and_half_written_connections_do_not_delay_the_exit(site):
    gateway = site.gateway(shutdown={"deadline": "10m"}, limits={"head_timeout": "10m"})
    with client.connect(gateway.port) as idle, client.connect(gateway.port) as slow, client.connect(gateway.port):
        slow.sendall(b"GET / HT")
        idle.sendall(gateway.sign().encode(f"127.0.0.1:{gateway.port}"))
        assert client.read_reply(idle).status == 200
        assert gateway.terminate() == 0


def test_restarting_two_replicas_in_turn_loses_no_request(redis_site):
    # Whoever connects in the instant that a listener closes is reset by the kernel. So, as a load balancer does,
    # the traffic leaves a gateway whose readiness fails, though not the connections that it has there.
    config = {"public_url": PUBLIC, "store": PATIENT, "shutdown": {"delay": "300ms"}}
    gateways = [redis_site.gateway(**config) for _ in range(2)]
    with Traffic(gateways, clients=8) as traffic:
        for leaving in gateways * 2:
            traffic.await_served(100)
            leaving.signal(signal.SIGTERM)
            traffic.gateways = [gateway for gateway in gateways if gateway is not leaving]
            assert leaving.child.wait(30) == 0
            leaving.start()
            traffic.gateways = gateways
    assert traffic.verdicts == {"200": charged(gateways[0])}
    arrived = [request.target for request in redis_site.backend.requests]
    assert sorted(arrived) == sorted(call.request.target for call in traffic.calls)


def test_a_clean_stop_keeps_every_count_and_nonce_of_the_embedded_store(site):
    gateway = site.gateway(public_url=PUBLIC)
    with Traffic([gateway]) as traffic:
        traffic.await_served(100)
        assert gateway.terminate() == 0
    gateway.start()
    assert charged(gateway) == len(traffic.served) == len(site.backend.requests)
    assert {gateway.send(call.request).verdict for call in traffic.served} == {"401 nonce_used"}
