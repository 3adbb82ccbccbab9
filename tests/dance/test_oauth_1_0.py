"""The `oauth_1_0` quirk: the dance from before 1.0a."""

import pytest

from support.dance import CALLBACK, fields, query_of, verdict


@pytest.fixture
def old_app(provider):
    return provider.application(quirks=["oauth_1_0"])


def test_the_callback_comes_at_the_authorize_step_and_there_is_no_verifier(old_app, user):
    token = old_app.begin(None)
    assert "oauth_callback_confirmed" not in token
    assert verdict(old_app.exchange(token, None)) == "401 permission_unknown"
    page = user.open(token["login_url"], params={"oauth_callback": f"{CALLBACK}?state=1"})
    assert "Warning: this application uses an older, less secure way to connect." in page.text
    assert page.submit(decision="allow").location == f"{CALLBACK}?state=1&oauth_token={token['oauth_token']}"
    assert fields(old_app.exchange(token, None))["user_id"] == user.id
    assert verdict(old_app.exchange(token, None)) == "401 token_used"


def test_the_callback_must_still_be_a_registered_one(old_app, user):
    login_url = old_app.begin(None)["login_url"]
    elsewhere = {"oauth_callback": "https://evil.example/"}
    assert user.open(login_url, params=elsewhere).heading == "This link is not safe to follow"
    answer = user.open(login_url, params={"oauth_callback": CALLBACK}).submit(decision="allow", **elsewhere)
    assert (answer.status, answer.location) == (400, None)


def test_the_callback_outlasts_a_sign_in(old_app, user):
    params = {"oauth_callback": f"{CALLBACK}?a=1&b=2"}
    to_login = user.open(old_app.begin(None)["login_url"], params=params, headers={"Cookie": None})
    answer = user.open(query_of(to_login.location)["next"]).submit(decision="deny")
    assert answer.location.startswith(f"{CALLBACK}?a=1&b=2&oauth_token=")


def test_without_a_callback_the_user_is_told_to_go_back(old_app, user):
    token = old_app.begin(None)
    page = user.open(token["login_url"]).submit(decision="allow")
    assert (page.heading, page.verifier) == ("Access allowed", "")
    assert verdict(old_app.exchange(token, None)) == "200"


def test_a_request_that_names_its_callback_gets_all_of_1_0a(old_app, user):
    token = old_app.begin()
    page = user.open(token["login_url"])
    assert "Warning" not in page.text
    page.submit(decision="allow")
    assert verdict(old_app.exchange(token, None)) == "400 parameter_absent"


def test_the_operators_page_passes_the_callback_on(provider, old_app):
    name = old_app.begin(None)["oauth_token"]
    answer = provider.admin("POST", f"/v1/request-tokens/{name}/approve", json={"user": "a", "callback": CALLBACK})
    assert answer.json() == {"verifier": None, "redirect_to": f"{CALLBACK}?oauth_token={name}"}


def test_taking_the_quirk_away_ends_the_dances_that_relied_on_it(provider, old_app, user):
    token = old_app.begin(None)
    user.open(token["login_url"]).submit(decision="allow")
    provider.admin("PATCH", f"/v1/consumers/{old_app.key}", json={"quirks": []}).raise_for_status()
    assert verdict(old_app.exchange(token, None)) == "401 token_rejected"
