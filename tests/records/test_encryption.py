"""Secrets at rest: sealing, changing keys, and the embedded store's file modes."""

import base64
import json
import sqlite3
import stat
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from support.processes import wait_for
from support.records import KEY_A, KEY_B, column, many_tokens
from support.site import CONSUMER, TOKEN

# The hyphen is not in base64, so ciphertext cannot spell "hush-" by chance.
HUSHED = [{**CONSUMER, "secret": "hush-consumer"}, *many_tokens(300)]


def keys(*encryption_keys):
    return {"encryption_keys": list(encryption_keys)}


def at_rest(site):
    """Every byte that a thief of the disk would get."""
    if not site.redis:
        return b"".join(file.read_bytes() for file in site.folder.glob("valetgate.db*") if file.is_file())
    site.redis.client.config_set("rdbcompression", "no")
    site.redis.client.save()
    return (site.redis.stdout_file.parent / "dump.rdb").read_bytes()


def copy_record(site, source, target):
    if site.redis:
        site.redis.client.set(target, site.redis.client.get(source))
        return
    with closing(sqlite3.connect(site.folder / "valetgate.db")) as database, database:
        database.execute(
            "UPDATE documents SET body = (SELECT body FROM documents WHERE key = ?) WHERE key = ?", (source, target)
        )


def reload_keys(gateway, *encryption_keys):
    def reloads():
        return gateway.stderr.count("configuration was reloaded")

    before = reloads()
    gateway.write_config(store={**gateway.config["store"], **keys(*encryption_keys)})
    wait_for(lambda: reloads() > before, "the reload")


def test_no_secret_is_at_rest_however_it_came_in(each_store):
    gateway = each_store.gateway(records=[], store=keys(KEY_A))
    gateway.load(*HUSHED)
    gateway.cli("consumer", "add", "x", "--secret", "hush-cli")
    assert gateway.admin("POST", "/v1/tokens", json={**TOKEN, "secret": "hush-admin"}).ok
    rotated = gateway.cli_json("consumer", "rotate", "key", "--grace", "1h")["secret"]
    assert gateway.call(secret=rotated, token="token", token_secret="hush-admin").verdict == "200"
    stored = at_rest(each_store)
    assert b"t000299" in stored and b"hush-" not in stored and rotated.encode() not in stored


def test_rekey_seals_a_store_that_was_in_the_clear_and_leaves_no_trace(each_store):
    gateway = each_store.gateway(records=[])
    gateway.load(*HUSHED)
    assert b"hush-" in at_rest(each_store)
    reload_keys(gateway, KEY_A)
    assert [gateway.cli_json("rekey"), gateway.cli_json("rekey")] == [{"resealed": 301}, {"resealed": 0}]
    assert at_rest(each_store).count(b"hush-") == 0
    assert gateway.call(secret="hush-consumer").verdict == "200"


def test_the_seal_is_aes_gcm_over_the_records_name_with_a_new_nonce_each_time(redis_site):
    idle, nonces = redis_site.configure(store=keys(KEY_A)), set()
    for name in ["one", "two"]:
        idle.load({**CONSUMER, "name": name})
        sealed = base64.b64decode(json.loads(redis_site.redis.client.get("vg:{key}:consumer")[16:])["sealed"])
        record = AESGCM(base64.b64decode(KEY_A)).decrypt(sealed[:12], sealed[12:], b"vg:{key}:consumer")
        assert json.loads(record)["consumer"]["name"] == name
        nonces.add(sealed[:12])
    assert len(nonces) == 2


def test_a_sealed_record_moved_to_another_name_is_refused(each_store):
    gateway = each_store.gateway(records=[CONSUMER, {"key": "other", "secret": "s"}], store=keys(KEY_A))
    copy_record(each_store, "vg:{key}:consumer", "vg:{other}:consumer")
    assert [gateway.call(key="other").status, gateway.call().status] == [503, 200]
    assert "vg:{other}:consumer is damaged, or was moved" in gateway.cli("export", status=1).stderr


@pytest.mark.parametrize(("store", "cause"), [({}, "key is missing"), (keys(KEY_B), "key is wrong")])
def test_a_missing_or_wrong_key_is_said_plainly(each_store, store, cause):
    each_store.configure(store=keys(KEY_A)).load(CONSUMER)
    idle = each_store.configure(store=store)
    for command in ["serve", "export", "rekey", "consumer add x", "consumer list"]:
        errors = idle.cli(*command.split(), status=1).stderr
        assert cause in errors and "store.encryption_keys" in errors and KEY_B not in errors


def test_a_key_is_replaced_under_traffic_with_no_request_refused_and_no_change_lost(each_store):
    tokens, done = many_tokens(1500), threading.Event()
    gateway = each_store.gateway(records=[CONSUMER, *tokens], store={**keys(KEY_A), "timeout": "10s"})

    def traffic():
        verdicts, revoked = Counter(), set()
        while not done.wait(0.005):
            token = tokens[verdicts.total() % 1000]
            verdicts[gateway.call(token=token["token"], token_secret=token["secret"]).verdict] += 1
            revoked.add(name := tokens[1000 + verdicts.total() % 500]["token"])
            assert gateway.admin("DELETE", f"/v1/tokens/{name}").status_code == 204
        return verdicts, revoked

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(traffic)
        try:
            reload_keys(gateway, KEY_A, KEY_B)
            reload_keys(gateway, KEY_B, KEY_A)
            assert gateway.cli_json("rekey")["resealed"] > 1000
            reload_keys(gateway, KEY_B)
        finally:
            done.set()
    verdicts, revoked = running.result()
    assert list(verdicts) == ["200"]
    assert {name for name, time in column(gateway, "revoked_at").items() if time} == revoked
    assert "key is wrong" in each_store.configure(store=keys(KEY_A)).cli("export", status=1).stderr


def test_the_embedded_stores_files_are_their_owners_alone(site, tmp_path):
    gateway = site.gateway(records=[], popen={"umask": 0})
    gateway.load(CONSUMER)
    assert gateway.call().verdict == "200"
    paths = [*tmp_path.glob("valetgate.db*"), *tmp_path.glob("valetgate.db-nonces/*")]
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in paths}
    assert {"valetgate.db", "valetgate.db-wal", "valetgate.db-shm", "lock"} < modes.keys()
    assert {name: mode for name, mode in modes.items() if mode != 0o600} == {"valetgate.db-nonces": 0o700}
