"""The exchange: once, by the right consumer, with the verifier."""

import time
from datetime import datetime

import pytest

from support.dance import Provider, at_once, fields, send, verdict
from support.processes import wait_for


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_the_reply_has_new_credentials_the_user_and_the_scopes(app, user, method):
    token, verifier = app.approved(user, scope="read")
    reply = app.call("/oauth/access_token", token, method, verifier=verifier)
    assert reply.headers["Cache-Control"] == "no-store"
    access = fields(reply)
    for name in ("oauth_token", "oauth_token_secret"):
        assert access.pop(name) != token[name]
    assert access == {"user_id": user.id, "scope": "read"}


def test_a_race_yields_exactly_one_access_token(provider, user):
    for _ in range(3):
        app = provider.application()
        token, verifier = app.approved(user)
        assert at_once([app.sign_exchange(token, verifier) for _ in range(24)]) == {"200": 1, "401 token_used": 23}
        assert len(provider.admin("GET", "/v1/tokens", params={"consumer": app.key}).json()["items"]) == 1


def test_only_the_consumer_that_began_can_exchange(provider, app, user):
    token, verifier = app.approved(user)
    other = provider.application()
    for _ in range(5):
        assert verdict(other.exchange(token, verifier)) == "401 token_rejected"
        assert verdict(app.exchange({**token, "oauth_token_secret": "wrong"}, "wrong")) == "401 signature_invalid"
    assert verdict(app.exchange(token, verifier)) == "200", "strangers use up none of the five tries"


def test_the_verifier_is_required_and_belongs_to_one_token(app, user):
    (token, verifier), (_, other_verifier) = app.approved(user), app.approved(user)
    absent = app.exchange(token, None)
    assert (verdict(absent), fields(absent)["oauth_parameters_absent"]) == ("400 parameter_absent", "oauth_verifier")
    for wrong in (other_verifier, verifier[:-1], " "):
        assert verdict(app.exchange(token, wrong)) == "401 token_rejected"


def test_a_pin_may_be_pasted_with_spaces_around_it(app, user):
    token, pin = app.approved(user, callback="oob")
    assert pin.isdigit() and len(pin) == 8
    assert verdict(app.exchange(token, f" {pin}\n")) == "200"


@pytest.mark.parametrize(("wrong_tries", "then"), [(4, "200"), (5, "401 token_rejected")])
def test_five_wrong_verifiers_end_the_request_token(app, user, wrong_tries, then):
    token, verifier = app.approved(user)
    assert {verdict(app.exchange(token, "wrong")) for _ in range(wrong_tries)} == {"401 token_rejected"}
    assert verdict(app.exchange(token, verifier)) == then


@pytest.mark.parametrize(("wrong_tries", "then"), [(4, "200"), (5, "401 token_rejected"), (30, "401 token_rejected")])
def test_wrong_verifiers_in_parallel_are_each_counted(app, user, wrong_tries, then):
    token, verifier = app.approved(user)
    guesses = [app.sign_exchange(token, f"wrong-{number}") for number in range(wrong_tries)]
    assert at_once(guesses) == {"401 token_rejected": wrong_tries}
    assert verdict(app.exchange(token, verifier)) == then


def test_not_yet_approved_declined_and_used_are_different_answers(app, user):
    token = app.begin()
    assert {verdict(app.exchange(token, guess)) for guess in [None, *"123456"]} == {"401 permission_unknown"}
    verifier = user.open(token["login_url"]).submit(decision="allow").verifier
    assert [verdict(app.exchange(token, verifier)) for _ in range(2)] == ["200", "401 token_used"]
    declined = app.begin()
    user.open(declined["login_url"]).submit(decision="deny")
    assert verdict(app.exchange(declined, None)) == "401 permission_denied"


def test_an_expired_request_token_can_be_neither_allowed_nor_exchanged(each_store):
    provider = Provider(each_store, {"request_token_lifetime": "4s", "rate": "1000/second"})
    app, user = provider.application(), provider.user()
    approved, verifier = app.approved(user)
    pending = app.begin()
    page = user.open(pending["login_url"])
    wait_for(lambda: verdict(app.exchange(pending, None)) == "401 token_expired", "the expiry")
    assert verdict(app.exchange(approved, verifier)) == "401 token_expired"
    assert page.submit(decision="allow").heading == "This request has expired"
    assert provider.admin("GET", f"/v1/request-tokens/{pending['oauth_token']}").json()["status"] == "expired"


def test_a_replayed_exchange_is_refused_for_its_nonce(app, user):
    token, verifier = app.approved(user)
    guess = app.sign_exchange(token, "wrong")
    assert [verdict(send(guess)) for _ in range(6)] == ["401 token_rejected"] + ["401 nonce_used"] * 5
    assert verdict(app.exchange(token, verifier)) == "200"


def test_the_two_kinds_of_token_cannot_stand_in_for_each_other(app, user):
    token, verifier = app.approved(user)
    assert verdict(app.call("/", token)) == "401 token_rejected"
    access = fields(app.exchange(token, verifier))
    assert verdict(app.exchange(access, verifier)) == "401 token_rejected"
    assert verdict(app.exchange(None, verifier)) == "400 parameter_absent"


def test_access_ends_with_its_lifetime(each_store):
    provider = Provider(each_store, {"access_lifetime": "1s"})
    app, user = provider.application(), provider.user()
    access = app.connect(user)
    wait_for(lambda: verdict(app.call("/", access)) == "401 token_expired", "the expiry")
    assert time.time() >= datetime.fromisoformat(access["expires_at"]).timestamp()
    assert "No application has access" in user.connections().text


def test_a_dance_goes_on_after_a_crash(each_store):
    provider = Provider(each_store)
    app = provider.application()
    token = app.begin()
    page = provider.user().open(token["login_url"])
    for gateway in provider.gateways:
        gateway.kill()
        gateway.start()
    assert verdict(app.exchange(token, page.submit(decision="allow").verifier)) == "200"


def test_a_store_that_is_down_means_503_at_every_step(redis_site):
    provider = Provider(redis_site)
    app, user = provider.application(), provider.user()
    token, verifier = app.approved(user)
    page = user.open(app.begin()["login_url"])
    redis_site.redis.kill()
    assert verdict(app.ask()) == verdict(app.exchange(token, verifier)) == "503 store_unavailable"
    for answer in (page.submit(decision="allow"), user.connections()):
        assert (answer.status, answer.heading) == (503, "Something went wrong on our side")


def test_redis_forgets_a_request_token_an_hour_after_its_expiry(redis_site):
    provider, redis = Provider(redis_site), redis_site.redis.client
    app = provider.application()
    token, verifier = app.approved(provider.user())
    assert app.exchange(token, verifier).ok
    (key,) = redis.keys(f"*{token['oauth_token']}*")
    assert redis.ttl(key) == pytest.approx(7200, abs=60)


def test_no_secret_of_the_dance_is_logged(site):
    provider = Provider(site, log={"access": True, "level": "debug"})
    app, gateway = provider.application(), provider.gateways[0]
    token, verifier = app.approved(provider.user())
    access = fields(app.call("/oauth/access_token", token, verifier=verifier, signature_type="QUERY"))
    gateway.access_log(at_least=4)
    for secret in (app.secret, token["oauth_token_secret"], verifier, access["oauth_token_secret"]):
        assert secret not in gateway.stdout + gateway.stderr
