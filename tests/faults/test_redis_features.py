"""Every feature that touches the store, on Sentinel and on Cluster."""

import base64
import json

import pytest
from requests_oauthlib import OAuth1Session

from support.redis_groups import Cluster, Sentinel
from support.site import CONSUMER, TOKEN, Site
from support.traffic import PATIENT, PUBLIC

OLD_KEY, NEW_KEY = (base64.b64encode(bytes([byte]) * 32).decode() for byte in (1, 2))


@pytest.fixture(scope="module", params=[Sentinel, Cluster])
def shared_group(request, tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("group"))
    try:
        group = request.param(site)
        yield site.store, group.primaries if request.param is Cluster else [group.primary]
    finally:
        site.close()


@pytest.fixture(autouse=True)
def primaries(shared_group, site):
    """Makes the module's Redis, emptied, the site's store."""
    store, primaries = shared_group
    site.store = {**store, **PATIENT}
    for primary in primaries:
        primary.client.flushall()
    return primaries


def test_replicas_share_nonces_and_limits(site):
    plans = {"default": {"quota": "3/day", "per_user": {"quota": "1/day"}}}
    one, other = (site.gateway(public_url=PUBLIC, plans=plans) for _ in range(2))
    request = one.sign(origin=PUBLIC, token="token")
    assert [one.send(request).verdict, other.send(request).verdict] == ["200", "401 nonce_used"]
    assert other.call(origin=PUBLIC, token="token").verdict == "429 user_refused"
    verdicts = [gateway.call(origin=PUBLIC).verdict for gateway in (one, other, one)]
    assert verdicts == ["200", "200", "429 consumer_key_refused"]


def test_the_next_request_sees_each_command(site):
    gateway = site.gateway()
    assert gateway.call(token="token").verdict == "200"
    for command, verdict in [
        ("consumer suspend key", "401 consumer_key_rejected"),
        ("consumer resume key", "200"),
        ("token revoke token", "401 token_revoked"),
        ("consumer rotate key", "401 signature_invalid"),
        ("consumer remove key", "401 consumer_key_unknown"),
    ]:
        gateway.cli(*command.split())
        assert gateway.call(token="token").verdict == verdict, command
    assert gateway.cli("export").stdout == ""


def test_the_admin_api_adds_lists_counts_and_revokes(site):
    gateway = site.gateway(records=())
    assert gateway.admin("POST", "/v1/consumers", json=CONSUMER).status_code == 201
    assert gateway.admin("POST", "/v1/tokens", json=TOKEN).status_code == 201
    assert gateway.call(token="token").verdict == "200"
    assert gateway.admin("GET", "/v1/consumers/key/usage").json()["requests"]["day"] == 1
    for path in ("/v1/consumers", "/v1/tokens", "/v1/users/alice/grants"):
        assert '"key"' in gateway.admin("GET", path).text, path
    assert gateway.admin("DELETE", "/v1/users/alice/grants/key").ok
    assert gateway.call(token="token").verdict == "401 token_revoked"


def test_the_dance_issues_a_token(site):
    gateway = site.gateway(dance={"scopes": {"read": "Read"}})
    session = OAuth1Session("key", "secret", callback_uri="oob")
    token = session.fetch_request_token(f"{gateway.url}/oauth/request_token")["oauth_token"]
    approval = gateway.admin("POST", f"/v1/request-tokens/{token}/approve", json={"user": "carol"}).json()
    session.fetch_access_token(f"{gateway.url}/oauth/access_token", verifier=approval["verifier"])
    assert session.get(f"{gateway.url}/queue").status_code == 200
    assert site.backend.last.headers["X-User-Id"] == "carol"


def test_import_rekey_and_export_keep_every_record(site):
    consumers = [{"key": f"key-{number}", "secret": f"secret-{number}"} for number in range(300)]
    tokens = [{**TOKEN, "token": f"token-{one['key']}", "consumer": one["key"]} for one in consumers]
    site.configure(store={"encryption_keys": [OLD_KEY]}).load(*consumers, *tokens)
    site.configure(store={"encryption_keys": [NEW_KEY, OLD_KEY]}).cli("rekey")

    gateway = site.gateway(records=(), store={"encryption_keys": [NEW_KEY]})
    exported = [json.loads(line) for line in gateway.cli("export").stdout.splitlines()]
    secrets = sorted((record.get("key") or record["token"], record["secret"]) for record in exported)
    assert secrets == sorted((record.get("key") or record["token"], record["secret"]) for record in consumers + tokens)
    assert gateway.call(key="key-7", secret="secret-7", token="token-key-7").verdict == "200"


@pytest.mark.parametrize("pattern", ["{same}N", "{}N", "}N{", "N}:token:{x"])
def test_consumers_spread_over_the_shards_whatever_braces_their_keys_hold(site, primaries, pattern):
    keys = [pattern.replace("N", str(number)) for number in range(24)]
    tokens = [{**TOKEN, "token": f"{{t}}{key}", "consumer": key} for key in keys]
    records = [*({**CONSUMER, "key": key} for key in keys), *tokens]
    gateway = site.gateway(records=records, plans={"default": {"per_user": {"quota": "9/day"}}})
    assert {gateway.call(key=token["consumer"], token=token["token"]).verdict for token in tokens} == {"200"}
    counts = [len(primary.client.keys("vg:*:usage")) for primary in primaries]
    assert min(counts) > 0
    assert sum(counts) == len(keys)
