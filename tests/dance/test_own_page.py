"""An operator's own consent page, which decides through the admin API."""

import pytest
import requests

from support.dance import CALLBACK, Provider, fields, query_of, verdict


def path(token, action=""):
    return f"/v1/request-tokens/{token['oauth_token']}{action}"


def test_users_are_sent_to_the_operators_page(site):
    provider = Provider(site, {"user": {"page": "https://example.com/consent?v=2"}, "access_lifetime": "1h"})
    app, user = provider.application(), provider.user()
    token = app.begin()
    page = user.open(token["login_url"])
    assert (page.status, page.location) == (302, f"https://example.com/consent?v=2&oauth_token={token['oauth_token']}")
    verifier = provider.admin("POST", path(token, "/approve"), json={"user": "alice"}).json()["verifier"]
    assert int(fields(app.exchange(token, verifier))["oauth_expires_in"]) == pytest.approx(3600, abs=30)
    assert user.connections().status == 404


def test_the_page_is_told_what_to_show_and_no_secret(provider):
    app = provider.application(website="https://app.example/")
    token = app.begin(scope="read")
    shown = provider.admin("GET", path(token)).json()
    assert shown == {
        "token": token["oauth_token"],
        "consumer": app.key,
        "name": "Queue Viewer",
        "website": "https://app.example/",
        "scopes": ["read"],
        "descriptions": {"read": "See your queue"},
        "callback": CALLBACK,
        "status": "pending",
        "expires_at": shown["expires_at"],
    }


def test_an_approval_gives_the_verifier_and_the_way_back(provider, app):
    token = app.begin(f"{CALLBACK}?state=1", scope="read write")
    approval = {"user": 42, "scopes": ["read"], "lifetime": "2h"}
    answer = provider.admin("POST", path(token, "/approve"), json=approval).json()
    added = f"oauth_token={token['oauth_token']}&oauth_verifier={answer['verifier']}"
    assert answer["redirect_to"] == f"{CALLBACK}?state=1&{added}"
    assert provider.admin("GET", path(token)).json()["status"] == "approved"
    access = fields(app.exchange(token, answer["verifier"]))
    assert (access["user_id"], access["scope"]) == ("42", "read")
    assert int(access["oauth_expires_in"]) == pytest.approx(7200, abs=30)
    assert provider.admin("GET", path(token)).json()["status"] == "used"


def test_an_approval_in_the_pin_flow_has_no_way_back(provider, app):
    token = app.begin("oob")
    answer = provider.admin("POST", path(token, "/approve"), json={"user": "alice"}).json()
    assert answer["redirect_to"] is None
    assert verdict(app.exchange(token, answer["verifier"])) == "200"


def test_a_denial_is_final(provider, app):
    token = app.begin()
    answer = provider.admin("POST", path(token, "/deny")).json()
    assert (answer["verifier"], query_of(answer["redirect_to"])["oauth_problem"]) == (None, "permission_denied")
    assert provider.admin("POST", path(token, "/approve"), json={"user": "alice"}).status_code == 409
    assert verdict(app.exchange(token, None)) == "401 permission_denied"


def test_a_bad_approval_names_its_field_and_changes_nothing(provider, app):
    token = app.begin(scope="read")
    mistakes = [("user", ""), ("user", "a\nb"), ("user", None), ("scopes", ["write"]), ("lifetime", "soon")]
    for field, value in [*mistakes, ("callback", "https://evil.example/"), ("scope", "read")]:
        reply = provider.admin("POST", path(token, "/approve"), json={"user": "alice", field: value})
        assert (reply.status_code, field in reply.json()["message"]) == (400, True), reply.text
    assert provider.admin("GET", path(token)).json()["status"] == "pending"


@pytest.mark.parametrize(("method", "action"), [("GET", ""), ("POST", "/approve"), ("POST", "/deny")])
def test_the_routes_need_the_bearer_token_and_a_known_request_token(provider, app, method, action):
    url, body = provider.gateways[0].admin_url + path(app.begin(), action), {"user": "alice"}
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert requests.request(method, url, headers=headers, json=body, timeout=30).status_code == 401
    assert provider.admin(method, path({"oauth_token": "unknown"}, action), json=body).status_code == 404
