"""Replays, limits and revocations, with one gateway on each store and with two on one Redis."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from requests_oauthlib import OAuth1

from support.processes import wait_for
from support.site import CONSUMER, TOKEN

PUBLIC = "https://api.example.com"
BOB = {**TOKEN, "token": "bob", "user": "bob"}

pytestmark = pytest.mark.usefixtures("away_from_midnight")


@pytest.fixture
def replicas(redis_site):
    return lambda **config: [redis_site.gateway(public_url=PUBLIC, **config) for _ in range(2)]


def at_once(gateways, signed):
    with ThreadPoolExecutor(len(signed)) as pool:
        replies = pool.map(lambda at: gateways[at % len(gateways)].send(signed[at]), range(len(signed)))
        return Counter(reply.verdict for reply in replies)


def test_requests_oauthlib_calls_the_backend(each_store):
    gateway = each_store.gateway()
    auth = OAuth1("key", "secret", "token", "token-secret")
    reply = requests.post(f"{gateway.url}/queue", params={"q": "a b"}, data={"title": "Amélie"}, auth=auth, timeout=10)
    assert (reply.status_code, reply.text) == (200, "ok")
    seen = each_store.backend.last
    assert (seen.target, seen.body) == ("/queue?q=a+b", b"title=Am%C3%A9lie")
    assert [seen.headers[name] for name in ("X-Consumer-Key", "X-User-Id", "X-OAuth-Scopes")] == [
        "key",
        "alice",
        "read",
    ]
    assert "Authorization" not in seen.headers


def test_of_64_concurrent_copies_exactly_one_gets_through(replicas, site):
    gateways = replicas()
    for round_number in range(1, 6):
        assert at_once(gateways, [gateways[0].sign(origin=PUBLIC)] * 64) == {"200": 1, "401 nonce_used": 63}
        assert len(site.backend.requests) == round_number


def test_nonces_stay_in_redis_until_their_timestamp_has_left_the_window(redis_site):
    gateway, now = redis_site.gateway(), int(time.time())
    for age in (200, 0, -200):
        assert gateway.call(timestamp=str(now - age)).verdict == "200"
        expires = time.time() + redis_site.redis.client.ttl(f"vg:nonces:{now - age}")
        assert 301 <= expires - (now - age) < 310


def test_of_200_concurrent_requests_a_quota_of_50_admits_50(replicas, site):
    gateways = replicas(plans={"default": {"quota": "50/day"}})
    signed = [gateways[0].sign(origin=PUBLIC) for _ in range(200)]
    assert at_once(gateways, signed) == {"200": 50, "429 consumer_key_refused": 150}
    assert len(site.backend.requests) == 50


def test_the_embedded_stores_workers_share_nonces_and_quota(site):
    gateway = site.gateway(plans={"default": {"quota": "51/day"}})
    assert at_once([gateway], [gateway.sign()] * 64) == {"200": 1, "401 nonce_used": 63}
    assert at_once([gateway], [gateway.sign() for _ in range(200)]) == {"200": 50, "429 consumer_key_refused": 150}


def test_badly_signed_requests_write_nothing_and_use_up_nothing(replicas, site):
    gateways = replicas(plans={"default": {"quota": "1/day"}})
    same = {"origin": PUBLIC, "nonce": "once", "timestamp": str(int(time.time()))}
    writes = site.redis.client.info("persistence")["rdb_changes_since_last_save"]
    bad = [gateways[0].sign(**same, **wrong) for wrong in ({"secret": "x"}, {"key": "x"}, {"token": "x"})] * 20
    assert at_once(gateways, bad) == {
        "401 signature_invalid": 20,
        "401 consumer_key_unknown": 20,
        "401 token_rejected": 20,
    }
    assert site.redis.client.info("persistence")["rdb_changes_since_last_save"] == writes
    assert gateways[1].call(**same).status == 200


def test_a_change_is_seen_by_the_very_next_request_on_every_replica(each_store):
    gateways = [each_store.gateway(public_url=PUBLIC) for _ in range(2 if each_store.redis else 1)]
    cli = gateways[0].cli

    def verdicts(**options):
        return {gateway.call(origin=PUBLIC, **options).verdict for gateway in gateways for _ in range(2)}

    assert verdicts(token="token") == verdicts() == {"200"}
    cli("consumer", "suspend", "key")
    assert verdicts(token="token") == verdicts() == {"401 consumer_key_rejected"}
    cli("consumer", "resume", "key")
    assert verdicts(token="token") == {"200"}
    cli("token", "revoke", "token")
    assert verdicts(token="token") == {"401 token_revoked"}
    secret = gateways[0].cli_json("consumer", "rotate", "key")["secret"]
    assert verdicts(secret=secret) == {"200"}
    assert verdicts() == {"401 signature_invalid"}
    cli("consumer", "remove", "key")
    assert verdicts(secret=secret) == {"401 consumer_key_unknown"}
    gateways[0].load(CONSUMER)
    assert verdicts() == {"200"}
    assert verdicts(token="token") == {"401 token_rejected"}


def test_a_records_state_is_told_only_to_a_correct_signature(site):
    expired = {**TOKEN, "token": "old", "expires_at": "2020-01-01T00:00:00Z"}
    gateway = site.gateway(records=[CONSUMER, expired, {"key": "off", "secret": "secret", "status": "suspended"}])
    assert gateway.call(token="old").verdict == "401 token_expired"
    assert gateway.call(token="old", token_secret="x").verdict == "401 signature_invalid"
    assert gateway.call(key="off").verdict == "401 consumer_key_rejected"
    assert gateway.call(key="off", secret="x").verdict == "401 signature_invalid"


def test_the_built_in_plan_is_4_a_second_and_5000_a_day(each_store):
    gateway = each_store.gateway(plans={})
    headers = gateway.call().headers
    assert (headers["X-RateLimit-Limit"], headers["X-RateLimit-Remaining"]) == ("5000", "4999")
    assert int(headers["X-RateLimit-Reset"]) == (int(time.time()) // 86_400 + 1) * 86_400
    refused = next(reply for reply in (gateway.call() for _ in range(200)) if reply.status != 200)
    assert refused.verdict == "429 consumer_key_refused"
    assert [refused.headers[name] for name in ("X-RateLimit-Limit", "X-RateLimit-Remaining", "Retry-After")] == [
        "4",
        "0",
        "1",
    ]


def test_a_refused_request_gets_in_when_resent_after_retry_after(each_store):
    gateway = each_store.gateway(plans={"default": {"rate": "30/minute", "burst": 1, "quota": "9/day"}})
    first, second = gateway.sign(), gateway.sign()
    assert gateway.send(first).status == 200
    refused = gateway.send(second)
    assert refused.status == 429
    time.sleep(int(refused.headers["Retry-After"]))
    admitted = gateway.send(second)
    assert (admitted.status, admitted.headers["X-RateLimit-Remaining"]) == (200, "7")


def test_a_per_user_limit_holds_back_one_user_and_spends_none_of_the_consumers(each_store):
    plans = {"default": {"quota": "4/day", "per_user": {"quota": "2/day"}}}
    gateway = each_store.gateway(plans=plans, records=[CONSUMER, TOKEN, BOB])
    assert [gateway.call(token="token").verdict for _ in range(4)] == ["200"] * 2 + ["429 user_refused"] * 2
    assert [gateway.call(token="bob").verdict, gateway.call().verdict] == ["200", "200"]
    assert gateway.call(token="bob").verdict == "429 consumer_key_refused"


def test_a_plan_that_is_not_enforced_counts_and_logs_but_still_refuses_replays(each_store):
    gateway = each_store.gateway(plans={"default": {"quota": "1/day", "enforce": False}})
    last = gateway.sign()
    assert [gateway.call().status, gateway.call().status, gateway.send(last).status] == [200] * 3
    assert gateway.send(last).verdict == "401 nonce_used"
    assert gateway.metric("valetgate_refusals_total", problem="consumer_key_refused", enforced="false") == 2
    assert gateway.admin("GET", "/v1/consumers/key/usage").json()["requests"]["day"] == 3
    assert [line["outcome"] for line in gateway.access_log(4)].count("unenforced") == 2


def test_an_unlimited_plan_sends_no_limit_headers(each_store):
    assert "X-RateLimit-Limit" not in each_store.gateway().call().headers


def test_timestamps_are_accepted_for_five_minutes_either_way(each_store):
    gateway, now = each_store.gateway(), int(time.time())
    verdicts = [gateway.call(timestamp=str(now + off)).verdict for off in (-330, -270, 270, 330)]
    assert verdicts == ["401 timestamp_refused", "200", "200", "401 timestamp_refused"]


def test_widening_the_window_does_not_reopen_forgotten_nonces(each_store):
    gateway = each_store.gateway(oauth={"timestamp_window": "2s"})
    request = gateway.sign()
    assert gateway.send(request).status == 200
    time.sleep(5)
    assert gateway.terminate() == 0
    gateway.write_config(oauth={"timestamp_window": "1h"})
    assert gateway.start().send(request).verdict == "401 timestamp_refused"
    assert gateway.call().status == 200


def test_a_consumer_whose_plan_is_gone_gets_the_default_one_and_a_warning(site):
    site.configure(plans={"gold": {}}).load({**CONSUMER, "plan": "gold"})
    gateway = site.gateway(plans={"default": {"quota": "1/day"}}, records=[])
    assert [gateway.call().status for _ in range(2)] == [200, 429]
    wait_for(lambda: "no such plan" in gateway.stderr, "the warning")
