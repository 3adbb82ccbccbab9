"""Telling a consumer that access was removed."""

import itertools
import threading
import time
from types import SimpleNamespace
from urllib.parse import parse_qs

from oauthlib.oauth1.rfc5849 import signature, utils

from support.dance import Provider
from support.processes import wait_for


class Hook:
    """An application whose webhook gives `statuses` in turn, and then `otherwise`."""

    def __init__(self, site, *statuses, otherwise=204):
        self.statuses, self.otherwise, self.times = list(statuses), otherwise, []
        self.server = site.add_backend(self._respond)
        self.provider, self.requests = Provider(site), self.server.requests
        self.app = self.provider.application(webhook_url=f"{self.server.url}/hook?from=films")

    def _respond(self, handler, _):
        self.times.append(time.monotonic())
        handler.reply(self.statuses.pop(0) if self.statuses else self.otherwise, b"", {"Location": "/elsewhere"})

    def connect_and_remove(self):
        user = self.provider.user()
        self.app.connect(user)
        user.connections().submit()
        return user.id

    def wait_until(self, result, count):
        def counted():
            return sum(gateway.metric("valetgate_webhooks_total", result=result) for gateway in self.provider.gateways)

        wait_for(lambda: counted() >= count, f"{count} {result} webhooks", timeout=40)

    def values(self, name):
        return [parse_qs(request.body.decode())[name][0] for request in self.requests]


def verifies(request, origin, secret):
    """By oauthlib, as the consumer would."""
    path, _, query = request.target.partition("?")
    params = signature.collect_parameters(query, request.body.decode(), dict(request.headers))
    sent = utils.unescape(dict(utils.parse_authorization_header(request.headers["Authorization"]))["oauth_signature"])
    signed = SimpleNamespace(uri=origin + path, http_method=request.method, params=params, signature=sent)
    return signature.verify_hmac_sha1(signed, secret)


def test_a_removal_is_told_in_a_signed_post(each_store):
    hook = Hook(each_store)
    user = hook.provider.user("zoë & co")
    tokens = [hook.app.connect(user)["oauth_token"] for _ in range(2)]
    user.connections().submit()
    hook.wait_until("delivered", 1)
    (request,) = hook.requests
    assert (request.method, request.target) == ("POST", "/hook?from=films")
    assert verifies(request, hook.server.url, hook.app.secret) and not verifies(request, hook.server.url, "wrong")
    body = parse_qs(request.body.decode())
    assert body.keys() == {"event", "id", "user_id", "revoked_at", "token"}
    assert (body["event"], body["user_id"], sorted(body["token"])) == (["revoked"], [user.id], sorted(tokens))


def test_a_revocation_on_the_command_line_is_told_too(each_store):
    hook = Hook(each_store)
    token = hook.app.connect(hook.provider.user())["oauth_token"]
    hook.provider.gateways[0].cli("token", "revoke", token)
    hook.wait_until("delivered", 1)
    assert hook.values("token") == [token]


def test_a_failure_is_retried_with_back_off_under_one_id_and_a_redirect_is_not_followed(each_store):
    hook = Hook(each_store, 500, 307)
    hook.connect_and_remove()
    hook.wait_until("delivered", 1)
    assert [request.target for request in hook.requests] == ["/hook?from=films"] * 3
    assert len(set(hook.values("id"))) == 1
    assert len({request.headers["Authorization"] for request in hook.requests}) == 3
    first_wait, second_wait = (later - earlier for earlier, later in itertools.pairwise(hook.times))
    assert first_wait >= 1 and second_wait >= 2


def test_a_consumer_that_never_answers_is_tried_again(site):
    hook, released = Hook(site), threading.Event()
    hook.server.respond = lambda *_: released.wait(60)
    hook.connect_and_remove()
    wait_for(lambda: len(hook.requests) == 2, "a second attempt")
    released.set()


def test_a_waiting_webhook_outlasts_a_crash(each_store):
    hook = Hook(each_store, otherwise=503)
    user = hook.connect_and_remove()
    hook.wait_until("failed", 1)
    for gateway in hook.provider.gateways:
        gateway.kill()
    hook.otherwise = 200
    for gateway in hook.provider.gateways:
        gateway.start()
    hook.wait_until("delivered", 1)
    assert hook.values("user_id")[-1] == user


def test_two_replicas_deliver_each_webhook_once(redis_site):
    hook = Hook(redis_site)
    users = [f"user-{number}" for number in range(20)]
    tokens = [{"token": user, "secret": "s", "consumer": hook.app.key, "user": user} for user in users]
    first, second = hook.provider.gateways
    first.load(*tokens)
    # Both replicas wake to the same full queue.
    with first.frozen(), second.frozen():
        for user in users:
            first.cli("token", "revoke", user)
    hook.wait_until("delivered", len(users))
    wait_for(lambda: not redis_site.redis.client.keys("*webhook*"), "the queue to empty")
    assert sorted(hook.values("user_id")) == sorted(users)
