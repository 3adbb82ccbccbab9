"""Format 1 stays readable, and a newer one is refused.

The files in `format1` stand for users' stores and backups: they are never regenerated.
"""

import hashlib
import json
import sqlite3
import struct
import time
from contextlib import closing
from pathlib import Path

import pytest

from support.records import KEY_A, exported, lines
from support.site import CONSUMER, TOKEN

FORMAT_1 = Path(__file__).parent / "format1"
NEWER = "format 2, from a newer valetgate; this one reads format 1"
USAGE = "vg:{key}:usage"
# The usage epoch of the consumer in each sample store.
REDIS_EPOCH, SQLITE_EPOCH = 807510384, 1956341974


def run_sql(site, script):
    with closing(sqlite3.connect(site.folder / "valetgate.db")) as database:
        database.executescript(script)


def restore_export(site):
    site.configure().cli("import", FORMAT_1 / "export.jsonl")


def restore_sqlite(site):
    run_sql(site, (FORMAT_1 / "sqlite.sql").read_text())


def restore_redis(site):
    client = site.use_redis().client
    for command in (FORMAT_1 / "redis.jsonl").read_text().splitlines():
        client.execute_command(*json.loads(command))


@pytest.mark.parametrize("restore", [restore_export, restore_sqlite, restore_redis])
def test_format_1_opens_whole(site, restore):
    restore(site)
    gateway = site.gateway(records=[], plans={"default": {}}, store={"encryption_keys": [KEY_A]})
    expected = [json.loads(line) for line in (FORMAT_1 / "export.jsonl").read_text().splitlines()]
    for old, new in zip(expected, exported(gateway).values(), strict=True):
        assert {**old, "format": new["format"]}.items() <= new.items()
    assert [gateway.call(secret=secret, token="token").verdict for secret in ["secret", "older"]] == ["200", "200"]
    assert gateway.call(token="revoked").verdict == "401 token_revoked"
    assert [token["token"] for token in gateway.cli_json("token", "list", "--user", "alice")] == ["revoked", "token"]
    gateway.cli("token", "revoke", "token")
    assert gateway.call(token="token").verdict == "401 token_revoked"


def fingerprint(second, nonce):
    return hashlib.sha256(f"key&token&{second}&{nonce}&".encode()).digest()[:12]


def field_and_value(second, nonce):
    digest = fingerprint(second, nonce)
    return bytes([digest[0], digest[1] & 3]), digest[4:]


def counters(epoch, second, spent):
    return struct.pack("<7d", epoch, second * 1e6, 0, spent, spent, spent, spent)


def refuses_the_old_nonce_and_counts_on(site, second):
    gateway = site.gateway(records=[], plans={"default": {"quota": "10/day"}}, store={"encryption_keys": [KEY_A]})
    old, new = (gateway.call(token="token", nonce=nonce, timestamp=str(second)) for nonce in ("old", "new"))
    assert (old.verdict, new.verdict, new.headers["X-RateLimit-Remaining"]) == ("401 nonce_used", "200", "2")


@pytest.mark.usefixtures("away_from_midnight")
def test_nonces_and_counters_in_redis_are_read_and_written_in_format_1(site):
    """Gateways of two releases share a Redis during an upgrade, so each must read what the other writes."""
    restore_redis(site)
    client, second = site.redis.client, int(time.time())
    field, value = field_and_value(second, "old")
    client.hset(f"vg:nonces:{second}", field, b"another!" + value)
    client.expireat(f"vg:nonces:{second}", second + 302)
    client.set(USAGE, counters(REDIS_EPOCH, second, 7))
    refuses_the_old_nonce_and_counts_on(site, second)

    field, value = field_and_value(second, "new")
    assert client.hget(f"vg:nonces:{second}", field).endswith(value)
    assert client.get("vg:windows") == struct.pack("<2d", 300, second)
    epoch, updated, debt, _, _, day, month = struct.unpack("<7d", client.get(USAGE))
    assert (epoch, debt, day, month) == (REDIS_EPOCH, 0, 8, 8)
    assert second <= updated / 1e6 <= time.time()


@pytest.mark.usefixtures("away_from_midnight")
def test_the_embedded_stores_nonces_and_counters_of_format_1_still_bind(site):
    restore_sqlite(site)
    second, journal = int(time.time()), site.folder / "valetgate.db-nonces"
    journal.mkdir()
    (journal / "0").write_bytes(b"valetgate-nonc-1" + struct.pack("<Q", second) + fingerprint(second, "old")[:8])
    state = counters(SQLITE_EPOCH, second, 7).hex()
    run_sql(site, f"INSERT INTO buckets VALUES ('{USAGE}', x'{state}', {(second + 86_400) * 10**6})")
    refuses_the_old_nonce_and_counts_on(site, second)


def test_a_newer_store_is_refused_by_every_command(each_store):
    idle = each_store.configure()
    idle.load(CONSUMER)
    if each_store.redis:
        each_store.redis.client.set("vg:format", "0" * 16 + '{"format": 2, "record": true}')
    else:
        run_sql(each_store, "PRAGMA user_version = 2")
    for command in ["serve", "export", "import -", "consumer add x", "token list"]:
        assert NEWER in idle.cli(*command.split(), stdin=lines(TOKEN), status=1).stderr


def test_a_newer_record_is_neither_believed_nor_overwritten(redis_site):
    gateway, record = redis_site.gateway(), b"0" * 16 + b'{"format": 2, "key": {"of": "another shape"}}'
    redis_site.redis.client.set("vg:{key}:consumer", record)
    assert gateway.call().status == 503
    for command in ["export", "import -", "consumer suspend key"]:
        assert NEWER in gateway.cli(*command.split(), stdin=lines(CONSUMER), status=1).stderr
    assert redis_site.redis.client.get("vg:{key}:consumer") == record


def test_a_newer_export_is_refused(idle):
    errors = idle.cli("import", "-", stdin=lines(CONSUMER, {**TOKEN, "new_field": 1, "format": 2}), status=1).stderr
    assert "stdin:2: format 2 is from a newer valetgate" in errors
    assert exported(idle) == {}


def test_another_programs_database_is_left_alone(site):
    run_sql(site, "CREATE TABLE orders (id)")
    before = (site.folder / "valetgate.db").read_bytes()
    assert "another program's database" in site.configure().cli("consumer", "add", "x", status=1).stderr
    assert (site.folder / "valetgate.db").read_bytes() == before
