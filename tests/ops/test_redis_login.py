"""Redis over TLS, as a user with no more rights than the manual gives it."""

import json
import re
import shlex

import pytest

from support.gateway import ROOT
from support.processes import free_port, wait_for
from support.site import CONSUMER, TOKEN

ACL = re.search(r"^ACL SETUSER .*$", (ROOT / "docs/2-guides/redis.md").read_text(), re.MULTILINE)[0]
PASSWORD = "p@ss/word:1"


@pytest.fixture
def store(site, ca):
    """A Redis that wants a client certificate, and the `store` section that gets in."""
    port, (cert, key) = free_port(), ca.issue("redis")
    redis = site.use_redis(
        "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", ca.file
    )
    redis.client.execute_command(*shlex.split(ACL.replace("PASSWORD", PASSWORD)))
    # Connections without a login would otherwise be let in as this user.
    redis.client.execute_command("ACL", "SETUSER", "default", "resetpass", ">of-the-test")
    tls = {"ca": "ca.crt", **ca.issue("gateway").config}
    return {"url": f"rediss://127.0.0.1:{port}/1", "username": "valetgate", "password": PASSWORD, "tls": tls}


def test_the_documented_acl_is_enough_for_serving_and_for_every_command(site, store, secrets):
    gateway = site.gateway(
        store={**store, "encryption_keys": [secrets["VALETGATE_ENCRYPTION_KEY"]]},
        plans={"default": {"rate": "100/second", "quota": "1000/day", "per_user": {"rate": "1/hour"}}},
        dance={},
    )
    signed = gateway.sign(token="token")
    verdicts = [gateway.send(signed).verdict, gateway.send(signed).verdict, gateway.call(token="token").verdict]
    assert verdicts == ["200", "401 nonce_used", "429 user_refused"]
    pending = gateway.call("POST", "/oauth/request_token", callback_uri="oob").fields
    approved = gateway.admin("POST", f"/v1/request-tokens/{pending['oauth_token']}/approve", json={"user": "bob"})
    exchange = {"token": pending["oauth_token"], "token_secret": pending["oauth_token_secret"]}
    assert gateway.call("POST", "/oauth/access_token", verifier=approved.json()["verifier"], **exchange).status == 200
    for method, path in [("GET", "/readyz"), ("GET", "/v1/users/bob/grants"), ("DELETE", "/v1/consumers/key/usage")]:
        assert gateway.admin(method, path).ok
    for command in ["consumer list", "consumer usage key", "consumer rotate key", "token list", "export", "rekey"]:
        gateway.cli(*command.split())
    gateway.cli("token", "revoke", "token")
    gateway.cli("import", "--prune", "-", stdin=f"{json.dumps(CONSUMER)}\n{json.dumps(TOKEN)}\n")
    gateway.cli("consumer", "remove", "key")
    assert site.redis.client.acl_log() == []


def test_the_login_can_stand_in_the_url(site, store):
    url = store["url"].replace("//", "//valetgate:p%40ss%2Fword%3A1@")
    gateway = site.gateway(store={"url": url, "tls": store["tls"]})
    assert gateway.call().status == 200
    assert gateway.terminate() == 0
    assert "p%40ss" not in gateway.stderr and PASSWORD not in gateway.stderr


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password": "wrong-password"}, "(?i)password|authentication"),
        ({"tls": {"ca": "stranger.crt", "cert": "gateway.crt", "key": "gateway.key"}}, "UnknownIssuer"),
        ({"tls": {"ca": "ca.crt"}}, "cannot connect to Redis"),
    ],
    ids=["wrong-password", "wrong-ca", "no-client-certificate"],
)
@pytest.mark.usefixtures("stranger")
def test_a_failed_login_is_a_503_until_a_reload_mends_it(site, store, change, cause):
    site.configure(store=store).load(CONSUMER)
    gateway = site.gateway(store={**store, **change}, records=())
    assert gateway.call().verdict == "503 store_unavailable"
    assert re.search(cause, gateway.admin("GET", "/readyz").text)
    gateway.write_config(store=store)
    wait_for(lambda: gateway.call().status == 200, "the new login")
    assert "wrong-password" not in gateway.stderr and PASSWORD not in gateway.stderr
