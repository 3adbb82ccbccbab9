"""Redis as managed services offer it: behind proxies and NATs, with ACLs, and shared with others."""

import re
import time

import pytest

from support.authority import Authority
from support.gateway import ROOT
from support.processes import free_port, wait_for
from support.redis_groups import SLOTS, Cluster, Sentinel, ask
from support.redis_server import RedisServer
from support.relay import Relay
from support.site import CONSUMER, TOKEN
from support.traffic import PATIENT, PUBLIC, await_service, probe

UNAVAILABLE = "503 store_unavailable"
RIGHTS = re.search(r"ACL SETUSER valetgate on >PASSWORD (.*)", (ROOT / "docs/2-guides/redis.md").read_text())[1].split()
LOGIN = {"username": "valetgate", "password": "hush"}


def one_node_cluster(site, *options):
    redis = site.use_redis("--cluster-enabled", "yes", "--cluster-port", free_port(), *options)
    ask(redis, "CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 1)
    wait_for(lambda: b"cluster_state:ok" in ask(redis, "CLUSTER", "INFO"), "the Cluster to be up")
    return redis


@pytest.fixture
def relay(redis_site):
    redis_site.backends.append(relay := Relay(redis_site.redis.port))
    redis_site.store = {"url": relay.url}
    return relay


@pytest.mark.parametrize("on_outage", ["refuse", "local"])
def test_shards_behind_one_address_are_served_alike_by_every_replica(site, on_outage):
    redis = one_node_cluster(site)
    config = {"public_url": PUBLIC, "plans": {"default": {"quota": "3/day", "per_user": {"quota": "9/day"}}}}
    one, other = (site.gateway(store={"on_outage": on_outage, **PATIENT}, **config) for _ in range(2))
    site.store = {"cluster": [redis.url]}
    third = site.gateway(**config)
    assert probe(other, "/readyz") == 200
    request = one.sign(origin=PUBLIC, token="token")
    assert [gateway.send(request).verdict for gateway in (one, other, third)] == ["200", *["401 nonce_used"] * 2]
    assert [gateway.call(origin=PUBLIC).status for gateway in (other, third, one)] == [200, 200, 429]
    assert one.metric("valetgate_local_decisions_total") == 0


def test_one_node_of_a_larger_cluster_is_not_ready(site):
    for node in Cluster(site).primaries:
        site.store = {"url": node.url}
        readiness = site.gateway(records=()).admin("GET", "/readyz")
        assert (readiness.status_code, "use `store.cluster`" in readiness.text) == (503, True)


def test_a_connection_that_a_nat_has_forgotten_costs_no_request(site, relay):
    gateway = site.gateway(workers=1)
    await_service(gateway)
    relay.forget_connections()
    # Two intervals between pings and a ping's timeout, with room for a busy machine.
    time.sleep(8)
    assert gateway.call().verdict == "200"


@pytest.mark.parametrize("right", ["evalsha", "hset", "mget", "expireat"])
def test_a_missing_right_is_named_by_readiness_and_never_starts_local_mode(redis_site, right):
    ask(redis_site.redis, "ACL", "SETUSER", "valetgate", "on", ">hush", *RIGHTS)
    gateway = redis_site.gateway(store={**LOGIN, "on_outage": "local"})
    await_service(gateway)
    ask(redis_site.redis, "ACL", "SETUSER", "valetgate", f"-{right}")
    assert gateway.call(timestamp=str(int(time.time()) - 60)).verdict == UNAVAILABLE
    readiness = gateway.admin("GET", "/readyz")
    assert (readiness.status_code, right in readiness.text) == (503, True), readiness.text
    assert gateway.metric("valetgate_local_decisions_total") == 0


def test_a_refused_login_never_starts_local_mode(redis_site):
    ask(redis_site.redis, "ACL", "SETUSER", "valetgate", "on", ">hush", *RIGHTS)
    gateway = redis_site.gateway(store={**LOGIN, "on_outage": "local"})
    await_service(gateway)
    ask(redis_site.redis, "ACL", "SETUSER", "valetgate", "resetpass", ">another")
    ask(redis_site.redis, "CLIENT", "KILL", "USER", "valetgate")
    assert (gateway.call().verdict, probe(gateway, "/readyz")) == (UNAVAILABLE, 503)


@pytest.mark.parametrize("error", ["MASTERDOWN", "LOADING"])
def test_a_name_that_points_elsewhere_by_now_is_followed(site, relay, error):
    gateway, old = site.gateway(workers=1, store=PATIENT), site.redis
    await_service(gateway)
    relay.server_port = site.start(RedisServer(site.folder)).port
    gateway.load(CONSUMER)
    old.client.config_set("replica-serve-stale-data", "no")
    ask(old, "REPLICAOF", "127.0.0.1", free_port())
    relay.edit_reply = lambda data: data.replace(b"-MASTERDOWN", b"-" + error.encode())
    assert gateway.call().verdict == "200"


def test_the_sentinels_user_never_goes_to_the_primary(site):
    group = Sentinel(site)
    for sentinel in group.sentinels:
        ask(sentinel, "ACL", "SETUSER", "asker", "on", ">of-the-sentinels", "+@all")
    group.primary.client.config_set("requirepass", "of-the-data")
    nodes = [sentinel.url.replace("//", "//asker:of-the-sentinels@") for sentinel in group.sentinels]
    gateway = site.gateway(store={"sentinel": {"master": group.NAME, "nodes": nodes}, "password": "of-the-data"})
    await_service(gateway)
    assert not any(b"asker" in entry for entry in ask(group.primary, "ACL", "LOG"))


def test_a_cluster_that_announces_addresses_is_verified_by_its_server_name(site):
    ca, port = Authority(site.folder), free_port()
    cert, key = ca.issue("redis", host="redis.internal")
    files = ["--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", ca.file, "--tls-auth-clients", "no"]
    one_node_cluster(site, "--tls-port", port, "--tls-cluster", "yes", *files)
    site.store = {"cluster": [f"rediss://127.0.0.1:{port}"]}
    await_service(site.gateway(store={"tls": {"ca": "ca.crt", "server_name": "redis.internal"}}))
    for tls in ({"ca": "ca.crt"}, {"ca": "ca.crt", "server_name": "another.internal"}):
        output = site.configure(store={"tls": tls}).cli("check", "--connect", status=1).stdout
        assert re.search("not valid for name.*check .*`store.tls`", output), output


def test_a_redis_that_is_too_old_is_refused_at_start(site, relay):
    relay.edit_reply = lambda data: re.sub(
        rb"redis_version:([\d.]+)", lambda old: b"redis_version:" + b"6.2.6".rjust(len(old[1]), b"0"), data
    )
    assert "6.2.6 is too old; upgrade it to 6.2.7" in site.configure().cli("serve", status=1).stderr


def test_a_redis_that_restarts_empty_is_told_of(redis_site):
    gateway = redis_site.gateway()
    assert (gateway.call().status, gateway.metric("valetgate_consumers")) == (200, 1)
    redis_site.redis.kill()
    redis_site.redis.start()
    wait_for(lambda: "Redis has lost its records" in gateway.stderr, "the log line")
    assert "\nvaletgate_consumers 0\n" in gateway.admin("GET", "/metrics").text


def test_consumers_are_counted_under_an_acl_without_zcard(redis_site):
    ask(redis_site.redis, "ACL", "SETUSER", "valetgate", "on", ">hush", *RIGHTS, "-zcard")
    assert redis_site.gateway(store=LOGIN).metric("valetgate_consumers") == 1


@pytest.mark.parametrize("topology", ["single", "cluster"])
def test_two_prefixes_share_nothing_and_touch_no_other_key(site, topology):
    servers = [site.use_redis()] if topology == "single" else Cluster(site).primaries
    config = {
        "public_url": PUBLIC,
        "plans": {"default": {"quota": "1/day", "per_user": {"quota": "1/day"}}},
        "dance": {},
    }
    staging, live = (site.gateway(store={"prefix": prefix, **PATIENT}, **config) for prefix in ("staging:", "live:"))
    request = live.sign(origin=PUBLIC, token="token")
    assert [gateway.send(request).verdict for gateway in (staging, live)] == ["200", "200"]
    assert live.call("POST", "/oauth/request_token", origin=PUBLIC, callback_uri="oob").status == 200
    staging.cli("consumer", "remove", "key")
    assert live.cli_json("token", "list", "--user", "alice")[0]["token"] == TOKEN["token"]
    assert (probe(live, "/readyz"), live.terminate()) == (200, 0)
    assert (len(live.cli_json("usage")), len(live.cli_json("consumer", "list"))) == (1, 1)
    assert {key.split(b"vg:")[0] for server in servers for key in server.client.scan_iter()} == {b"staging:", b"live:"}


def test_a_prefix_cannot_hold_a_hash_tag(redis_site):
    assert "store.prefix: expected" in redis_site.configure(store={"prefix": "{a}"}).cli("check", status=1).stderr
