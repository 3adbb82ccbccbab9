"""The embedded store under kill -9, a second process, damage and a full disk."""

import contextlib
import itertools
import json
import resource
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from support.processes import wait_for
from support.traffic import PUBLIC, Traffic, await_service, probe
from support.usage import charged


def integrity(site):
    with contextlib.closing(sqlite3.connect(site.folder / "valetgate.db")) as database:
        return database.execute("PRAGMA integrity_check").fetchone()[0]


def add_consumer(gateway, key):
    return gateway.admin("POST", "/v1/consumers", json={"key": key, "secret": "secret"}).status_code


def stored_keys(gateway):
    return {json.loads(line).get("key") for line in gateway.cli("export").stdout.splitlines()}


def saved_count(gateway):
    """A command reads what is in the file, not what the gateway has in memory."""
    return gateway.cli_json("consumer", "usage", "key")["requests"]["day"]


@contextlib.contextmanager
def no_file_grows_past(gateway, size):
    """A full disk, as far as the gateway can tell, that takes no root to arrange."""
    before = resource.prlimit(gateway.child.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(gateway.child.pid, resource.RLIMIT_FSIZE, (size, before[1]))
    yield
    if gateway.running:
        resource.prlimit(gateway.child.pid, resource.RLIMIT_FSIZE, before)


def test_repeated_kills_under_load_lose_no_record_and_allow_no_replay(site):
    gateway, acknowledged, numbers = site.gateway(public_url=PUBLIC), set(), itertools.count()

    def add_consumers_until_killed():
        with contextlib.suppress(requests.RequestException):
            while True:
                key = f"added-{next(numbers)}"
                assert add_consumer(gateway, key) == 201
                acknowledged.add(key)

    with Traffic([gateway]) as traffic, ThreadPoolExecutor() as pool:
        for _ in range(6):
            adding = pool.submit(add_consumers_until_killed)
            try:
                traffic.await_served(60)
            finally:
                gateway.kill()
            adding.result()
            gateway.start()
    # Also those that the backend got and whose replies died with the gateway.
    arrived = {request.target for request in site.backend.requests}
    replays = [call.request for call in traffic.calls if call.request.target in arrived]
    assert {gateway.send(request).verdict for request in replays} == {"401 nonce_used"}
    assert len(site.backend.requests) == len(arrived) == len(replays)
    assert set() < acknowledged <= stored_keys(gateway)
    assert integrity(site) == "ok"


def test_counters_are_saved_unasked_and_survive_a_kill(site):
    gateway = site.gateway(plans={"default": {"quota": "5/day"}})
    assert [gateway.call().status for _ in range(5)] == [200] * 5
    wait_for(lambda: saved_count(gateway) == 5, "the counters to be saved")
    gateway.kill()
    assert gateway.start().call().verdict == "429 consumer_key_refused"


@pytest.mark.parametrize("name", ["valetgate.db", "link.db"])
def test_a_second_gateway_on_the_same_file_is_refused(site, name):
    first = site.gateway()
    (site.folder / "link.db").symlink_to("valetgate.db")
    second = site.configure(store={"url": f"sqlite:{name}"})
    assert "already using this store" in second.cli("serve", status=1).stderr
    assert first.call().verdict == "200"


def test_a_journal_record_cut_short_costs_none_of_the_others(site):
    gateway = site.gateway()
    request = gateway.sign()
    assert gateway.send(request).verdict == "200"
    gateway.kill()
    with (site.folder / "valetgate.db-nonces/0").open("ab") as segment:
        segment.write(b"torn")
    assert [gateway.start().send(request).verdict, gateway.call().verdict] == ["401 nonce_used", "200"]


def test_a_journal_that_cannot_be_read_stops_the_start(site):
    gateway = site.gateway()
    assert gateway.call().verdict == "200"
    gateway.kill()
    (site.folder / "valetgate.db-nonces/0").write_bytes(b"something else entirely")
    assert "valetgate.db-nonces/0 is damaged" in gateway.cli("serve", status=1).stderr


def test_a_full_disk_is_a_503_that_spends_nothing_and_ends_by_itself(site):
    gateway = site.gateway()
    assert gateway.call().verdict == "200"
    refused = gateway.sign()
    with no_file_grows_past(gateway, 0):
        assert gateway.send(refused).verdict == "503 store_unavailable"
        assert add_consumer(gateway, "refused") == 503
        assert (probe(gateway, "/healthz"), probe(gateway, "/readyz")) == (200, 503)
    wait_for(lambda: probe(gateway, "/readyz") == 200, "readiness")
    assert (gateway.send(refused).verdict, add_consumer(gateway, "refused")) == ("200", 201)
    assert charged(gateway) == len(site.backend.requests) == 2
    wait_for(lambda: saved_count(gateway) == 2, "the counters to be saved")


def test_a_kill_with_the_disk_filled_in_mid_write_corrupts_nothing(site):
    gateway = site.gateway(public_url=PUBLIC)
    with no_file_grows_past(gateway, 100_001):
        added = list(itertools.takewhile(lambda key: add_consumer(gateway, key) == 201, map(str, range(1000))))
    with no_file_grows_past(gateway, 1001):
        with Traffic([gateway]) as traffic:
            wait_for(lambda: traffic.verdicts["503 store_unavailable"] > 10, "the journal to fill")
        gateway.kill()
    await_service(gateway.start(), origin=PUBLIC)
    assert 0 < len(added) < 1000
    assert set(added) <= stored_keys(gateway)
    assert {(call.verdict, gateway.send(call.request).verdict) for call in traffic.calls} == {
        ("200", "401 nonce_used"),
        ("503 store_unavailable", "200"),
    }
    assert integrity(site) == "ok"
