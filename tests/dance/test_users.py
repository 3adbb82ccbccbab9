"""Who is at the browser: the backend's session, or a single-sign-on proxy's header."""

import json

import pytest

from support.dance import Provider, query_of

SIGN_IN = "/login?next=%2Foauth%2Fconnections"


def with_session(site, **keys):
    return Provider(site, {"user": {"session": {"url": f"{site.backend.url}/me", "login_url": "/login", **keys}}})


def seen_after(provider, status=200, body=b"", headers=None):
    """The connections page, when the backend gives this answer."""
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    provider.backend.respond = lambda handler, _: handler.reply(status, body, headers)
    return provider.user().connections()


def test_a_visitor_signs_in_and_comes_back(app, user):
    to_login = user.open(app.begin()["login_url"], headers={"Cookie": None})
    assert (to_login.status, to_login.location.partition("?")[0]) == (302, "/login")
    assert user.open(query_of(to_login.location)["next"]).heading == "Allow Queue Viewer to use your account?"


def test_the_backend_is_asked_with_the_browsers_cookies_and_no_header_that_it_could_forge(provider, user):
    user.open("/oauth/connections", headers={"X-User-Id": "root", "X-Forwarded-For": "192.0.2.1"})
    asked = provider.backend.last
    assert (asked.method, asked.target, asked.headers["Cookie"]) == ("GET", "/me", f"session={user.id}")
    assert (asked.headers["X-User-Id"], asked.headers["X-Forwarded-For"]) == (None, "127.0.0.1")


def test_a_sign_in_page_elsewhere_is_given_the_whole_url(site):
    provider = with_session(site, login_url="https://id.example/in?lang=en", return_parameter="return_to")
    location = provider.user().open("/oauth/connections", headers={"Cookie": None}).location
    assert location.startswith("https://id.example/in?")
    assert query_of(location) == {"lang": "en", "return_to": f"{provider.url}/oauth/connections"}


def test_the_id_and_the_name_are_read_from_json(site):
    provider = with_session(site, id="/user/id", name="/user/name")
    for user, shown in [({"id": "a1", "name": "Zoë"}, "Zoë"), ({"id": "a1", "name": ""}, "a1"), ({"id": 7}, "7")]:
        assert f"Signed in as {shown} " in seen_after(provider, body={"user": user}).text
    seen_after(provider, body={"user": {"id": 2**63 + 1, "name": "Zoë"}})
    assert provider.application().connect(provider.user())["user_id"] == str(2**63 + 1)


def test_the_id_can_be_read_from_a_header_of_the_reply(site):
    provider = with_session(site, header="X-Account")
    assert "Signed in as bob " in seen_after(provider, 204, headers={"X-Account": "bob"}).text
    assert seen_after(provider, body={"id": "bob"}).location == SIGN_IN


def test_anything_but_a_success_with_a_clean_id_means_nobody(site):
    provider = with_session(site)
    for status in (302, 401, 403, 404):
        assert seen_after(provider, status, {"id": "alice"}, {"Location": "/me"}).location == SIGN_IN, status
    ids = [None, "", " alice", "a\r\nX-Admin: 1", False, 1.5, 2**70, ["alice"], {}]
    for body in [b"<h1>Sign in</h1>", {}, *({"id": bad} for bad in ids)]:
        assert seen_after(provider, body=body).location == SIGN_IN, body


def test_a_failing_backend_gets_an_error_page_and_not_a_sign_in_loop(site):
    provider = with_session(site)
    pages = [seen_after(provider, 500), seen_after(provider, 429), seen_after(provider, body=b" " * (2 << 20))]
    site.backend.stop()
    for page in [*pages, provider.user().connections()]:
        assert (page.status, page.heading) == (502, "Something went wrong on our side")


def test_a_trusted_proxys_header_names_the_user(each_store):
    provider = Provider(each_store, {"user": {"header": "X-Auth-User"}}, trusted_proxies=["127.0.0.1"])
    user = provider.user()
    assert user.connections().heading == "You are not signed in"
    user.headers = {"X-Auth-User": "zoë@example.com".encode()}
    assert provider.application().connect(user)["user_id"] == "zoë@example.com"


@pytest.mark.parametrize(
    ("trusted", "lines"),
    [
        ("10.0.0.0/8", "X-Auth-User: alice\r\nX-Forwarded-For: 10.0.0.1"),
        ("127.0.0.1", "X-Auth-User: root\r\nX-Auth-User: alice"),
        ("127.0.0.1", "X_Auth_User: alice"),
        ("127.0.0.1", "X-Auth-User:"),
    ],
    ids=["from-a-stranger", "twice", "respelled", "empty"],
)
def test_a_header_that_a_client_may_have_set_names_nobody(site, trusted, lines):
    user = {"header": {"name": "X-Auth-User", "login_url": "/login"}}
    (gateway,) = Provider(site, {"user": user}, trusted_proxies=[trusted]).gateways
    reply = gateway.send(f"GET /oauth/connections HTTP/1.1\r\nHost: example.com\r\n{lines}\r\n\r\n".encode())
    assert (reply.status, reply.headers["Location"]) == (302, SIGN_IN)


@pytest.mark.parametrize(
    ("dance", "cause"),
    [
        ({"user": {"header": "X-Auth-User"}}, "trusted_proxies"),
        ({"user": {"session": {"url": "http://127.0.0.1/me", "id": "id"}}}, "JSON pointer"),
        ({"user": {"page": "javascript:alert(1)"}}, "expected a percent-encoded URL"),
        ({"paths": {"authorize": "/oauth/connections"}}, "a path of its own"),
        ({"scopes": {"read": "See"}, "default_scopes": ["write"]}, "not among `dance.scopes`"),
        ({"access_lifetime": "forever"}, "or `unlimited`"),
        ({"logo": "logo.gif"}, ".svg, .png"),
    ],
)
def test_a_mistake_in_the_dance_section_is_named(site, dance, cause):
    assert cause in site.configure(dance=dance).cli("check", status=1).stderr
