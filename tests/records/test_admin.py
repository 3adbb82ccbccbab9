"""The admin API's operations."""

import json
from urllib.parse import quote

import requests

from support.gateway import ADMIN_TOKEN
from support.processes import wait_for
from support.records import exported, many_tokens
from support.site import CONSUMER, TOKEN


def ask(gateway, request, body=None, status=200, **query):
    reply = gateway.admin(*request.split(), json=body, params=query)
    assert reply.status_code == status, reply.text
    return reply.json() if reply.content else None


def walk(gateway, path, **query):
    page = ask(gateway, f"GET {path}", **query)
    assert len(page["items"]) <= query.get("limit", 100)
    rest = walk(gateway, path, **{**query, "cursor": page["next_cursor"]}) if page["next_cursor"] else []
    return page["items"] + rest


def test_a_consumer_from_registration_to_removal(gateway):
    added = ask(gateway, "POST /v1/consumers", {"name": "App", "website": "https://example.com"}, 201)
    path, credentials = f"/v1/consumers/{added['key']}", {"key": added["key"], "secret": added["secret"]}
    assert gateway.call(**credentials).verdict == "200"
    updated = ask(gateway, f"PATCH {path}", {"website": None, "scopes": ["read"]})
    assert (updated["name"], updated["website"], updated["scopes"]) == ("App", None, ["read"])
    assert updated == ask(gateway, f"GET {path}") == gateway.cli_json("consumer", "show", added["key"])
    for request, status, verdict in [
        (f"POST {path}/suspend", 200, "401 consumer_key_rejected"),
        (f"POST {path}/resume", 200, "200"),
        (f"DELETE {path}", 204, "401 consumer_key_unknown"),
    ]:
        ask(gateway, request, status=status)
        assert gateway.call(**credentials).verdict == verdict


def test_the_old_secret_lasts_for_the_grace_period_and_no_longer(gateway):
    def rotate(body):
        return ask(gateway, "POST /v1/consumers/key/rotate", body)["secret"]

    def statuses(*secrets):
        return [gateway.call(secret=secret, token="token").status for secret in secrets]

    second = rotate({"grace": "1h"})
    assert statuses("secret", second) == [200, 200]
    third = rotate(None)
    assert statuses("secret", second, third) == [401, 401, 200]
    fourth = rotate({"grace": "1s"})
    wait_for(lambda: statuses(third, fourth) == [401, 200], "the grace period to end")
    fifth = rotate({"grace": "1h"})
    ask(gateway, "PATCH /v1/consumers/key", {"previous_secret": None})
    assert statuses(fourth, fifth) == [401, 200]


def test_a_token_from_issue_to_revocation(gateway):
    issued = ask(gateway, "POST /v1/tokens", {"consumer": "key", "user": 42}, 201)
    path, credentials = f"/v1/tokens/{issued['token']}", {"token": issued["token"], "token_secret": issued["secret"]}
    assert (issued["user"], gateway.call(**credentials).verdict) == ("42", "200")
    ask(gateway, f"DELETE {path}", status=204)
    assert gateway.call(**credentials).verdict == "401 token_revoked"
    revoked = ask(gateway, f"GET {path}")
    ask(gateway, f"DELETE {path}", status=204)
    assert revoked["revoked_at"] and ask(gateway, f"GET {path}") == revoked


def test_secrets_are_hidden_unless_asked_for(gateway):
    for path in ["/v1/consumers", "/v1/consumers/key", "/v1/tokens", "/v1/tokens/token"]:
        assert '"secret"' not in gateway.admin("GET", path).text
        shown = gateway.admin("GET", f"{path}?show_secrets=true")
        assert '"secret":' in shown.text and shown.headers["Cache-Control"] == "no-store"


def test_grants_join_a_users_live_tokens_and_are_revoked_together(gateway):
    user = "a/b c@example.com"
    own = {**TOKEN, "user": user}
    gateway.load(
        {"key": "app/2", "secret": "s", "name": "Second"},
        {**own, "token": "one"},
        {**own, "token": "two", "scopes": ["write"]},
        {**own, "token": "expired", "scopes": ["admin"], "expires_at": "2001-01-01"},
        {**own, "token": "three", "consumer": "app/2"},
    )
    path = f"/v1/users/{quote(user, safe='')}/grants"
    grants = [(grant["name"], grant["scopes"], grant["tokens"]) for grant in walk(gateway, path, limit=1)]
    assert grants == [("Second", ["read"], ["three"]), ("key", ["read", "write"], ["one", "two"])]
    ask(gateway, f"DELETE {path}/key", status=204)
    assert [gateway.call(token=token).status for token in ["one", "two", "token"]] == [401, 401, 200]
    ask(gateway, f"DELETE {path}/app%2F2", status=204)
    assert walk(gateway, path) == []


def test_usage_counts_against_the_limits_and_a_reset_keeps_the_nonces(each_store):
    plan = {"rate": "1/hour", "burst": 10, "quota": "3/month", "per_user": {"quota": "2/month"}}
    gateway = each_store.gateway(plans={"default": plan})
    first = gateway.sign(token="token")
    assert [gateway.send(first).status, *(gateway.call(token="token").status for _ in range(2))] == [200, 200, 429]
    usage = ask(gateway, "GET /v1/consumers/key/usage")
    assert usage["rate"] == {"limit": 1, "per": "hour", "burst": 10, "remaining": 8}
    assert [(quota["used"], quota["remaining"]) for quota in usage["quotas"]] == [(2, 1)]
    assert ask(gateway, "GET /v1/consumers/key/usage", user="alice")["quotas"][0]["remaining"] == 0
    ask(gateway, "DELETE /v1/consumers/key/usage", status=204)
    assert ask(gateway, "GET /v1/consumers/key/usage")["requests"]["month"] == 0
    assert [gateway.send(first).verdict, gateway.call(token="token").verdict] == ["401 nonce_used", "200"]


def test_pages_give_every_record_once(each_store):
    keys = [f"k{n:03}" for n in range(230)]
    tokens = many_tokens(60, [keys[0], keys[101], keys[229]])
    gateway = each_store.gateway(records=[*({"key": key, "secret": "s"} for key in keys), *tokens])
    assert [consumer["key"] for consumer in walk(gateway, "/v1/consumers")] == keys
    for wanted in [{}, {"consumer": "k101"}, {"user": "u3"}, {"consumer": "k229", "user": "u3"}, {"user": "nobody"}]:
        for limit in [3, 20, 1000]:
            listed = sorted(token["token"] for token in walk(gateway, "/v1/tokens", limit=limit, **wanted))
            assert listed == [token["token"] for token in tokens if wanted.items() <= token.items()]


def test_a_cursor_outlives_the_record_that_it_points_at(gateway):
    gateway.load({**CONSUMER, "key": "first"})
    cursor = ask(gateway, "GET /v1/consumers", limit=1)["next_cursor"]
    ask(gateway, "DELETE /v1/consumers/first", status=204)
    assert [consumer["key"] for consumer in walk(gateway, "/v1/consumers", cursor=cursor)] == ["key"]


BAD_REQUESTS = [
    ("POST /v1/consumers", '{"key": "key"}', 409, "already exists"),
    ("POST /v1/consumers", '{"nmae": "x"}', 400, "did you mean `name`"),
    ("POST /v1/consumers", '{"plan": "gold"}', 400, "no plan"),
    ("POST /v1/consumers", '{"name": ', 400, "the body"),
    ("POST /v1/consumers", "name=x", 400, "JSON object"),
    ("PATCH /v1/consumers/key", '{"key": "other"}', 400, "cannot be changed"),
    ("PATCH /v1/consumers/key", '{"name": "x", "status": "gone"}', 400, "active or suspended"),
    ("PATCH /v1/consumers/nobody", "{}", 404, "no such consumer"),
    ("POST /v1/consumers/key/rotate", '{"grace": "soon"}', 400, "expected a duration"),
    ("POST /v1/consumers/key/rotate", '{"grace_period": "1h"}', 400, "unknown field"),
    ("POST /v1/consumers/key/rotate?grace=1h", "", 400, "query"),
    ("DELETE /v1/consumers/key/usage?user=alice", "", 400, "query"),
    ("GET /v1/consumers?limit=0", "", 400, "from 1 to 1000"),
    ("GET /v1/consumers?cursor=!", "", 400, "next_cursor"),
    ("GET /v1/tokens?usr=alice", "", 400, "unknown field"),
    ("GET /v1/consumers/%FF", "", 400, "UTF-8"),
    ("POST /v1/tokens", '{"consumer": "key"}', 400, "user: a value is required"),
    ("POST /v1/tokens", '{"consumer": "key", "user": "a\\r\\nb"}', 400, "control characters"),
    ("POST /v1/tokens", '{"consumer": "nobody", "user": "u"}', 400, "no consumer"),
    ("POST /v1/tokens", '{"consumer": "key", "user": "u", "token": "token"}', 409, "already exists"),
    ("DELETE /v1/tokens/nothing", "", 404, "no such token"),
    ("DELETE /v1/users/bob/grants/key", "", 404, "no such grant"),
    ("PUT /v1/consumers", "", 405, "method"),
    ("GET /v1/nothing", "", 404, "openapi.json"),
]


def test_a_bad_request_gets_its_status_and_cause_and_changes_nothing(gateway):
    before = exported(gateway)
    for request, body, status, cause in BAD_REQUESTS:
        reply = gateway.admin(*request.split(), data=body)
        assert (reply.status_code, cause in reply.json().get("message", "")) == (status, True), (request, reply.text)
    assert exported(gateway) == before


def test_a_store_that_is_down_means_503(redis_site):
    gateway = redis_site.gateway()
    redis_site.redis.kill()
    assert ask(gateway, "GET /v1/consumers/key", status=503)["error"] == "service_unavailable"


def test_only_the_bearer_token_opens_the_api(site):
    gateway = site.gateway()
    for offered in [None, "Bearer", f"Bearer {ADMIN_TOKEN}x", f"Bearer {ADMIN_TOKEN[:-1]}", f"Basic {ADMIN_TOKEN}"]:
        reply = requests.delete(f"{gateway.admin_url}/v1/consumers/key", headers={"Authorization": offered}, timeout=10)
        assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert gateway.call().verdict == "200"


def test_without_a_token_the_api_is_off(site):
    gateway = site.configure()
    gateway.write_config(admin={"listen": gateway.config["admin"]["listen"]})
    assert "admin.token" in ask(site.start(gateway), "GET /v1/consumers", status=404)["message"]


def test_every_change_leaves_one_audit_line_without_secrets(each_store):
    gateway = each_store.gateway(log={"format": "json", "level": "error"})
    changes = [
        ("POST /v1/consumers", {"key": "k", "secret": "hush"}, "consumer.add"),
        ("PATCH /v1/consumers/k", {"secret": "hush-2"}, "consumer.update"),
        ("POST /v1/consumers/k/rotate", {"grace": "1h"}, "consumer.rotate"),
        ("POST /v1/consumers/k/suspend", None, "consumer.suspend"),
        ("POST /v1/consumers/k/resume", None, "consumer.resume"),
        ("DELETE /v1/consumers/k/usage", None, "usage.reset"),
        ("POST /v1/tokens", {"consumer": "k", "user": "u", "token": "t", "secret": "hush"}, "token.add"),
        ("DELETE /v1/tokens/t", None, "token.revoke"),
        ("POST /v1/tokens", {"consumer": "k", "user": "u"}, "token.add"),
        ("DELETE /v1/users/u/grants/k", None, "token.revoke"),
        ("DELETE /v1/consumers/k", None, "consumer.remove"),
    ]
    replies = [gateway.admin(*request.split(), json=body) for request, body, _ in changes]
    wait_for(lambda: "consumer.remove" in gateway.stderr, "the last audit line")
    logged = [
        (line["actor"], line["action"], line["consumer"]) for line in map(json.loads, gateway.stderr.splitlines())
    ]
    assert logged == [("admin-api", action, "k") for *_, action in changes]
    assert not any(secret in gateway.stderr for secret in ["hush", replies[2].json()["secret"], ADMIN_TOKEN])
