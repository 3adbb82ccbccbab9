"""What a token from the dance may do at the gate."""

import pytest

from support.dance import send, verdict

DENIED = "403 permission_denied"


@pytest.mark.parametrize(
    ("scope", "get", "post"),
    [("", DENIED, DENIED), ("read", "200", DENIED), ("write", DENIED, DENIED), ("read write", "200", "200")],
)
def test_a_route_needs_all_of_its_scopes(app, user, scope, get, post):
    access = app.connect(user, scope=scope)
    assert [verdict(app.call("/queue", access, method)) for method in ("GET", "POST")] == [get, post]


@pytest.mark.parametrize(("listed", "expected"), [(None, DENIED), (["reader"], DENIED), (["read"], "200")])
def test_a_two_legged_call_holds_just_the_scopes_that_its_consumer_lists(provider, listed, expected):
    assert verdict(provider.application(scopes=listed).call("/queue")) == expected


def test_a_users_path_is_open_only_to_that_users_token(provider, app):
    access = app.connect(provider.user("zoë@example.com"))
    expected = {
        "/users/zo%C3%AB@example.com": "200",
        "/users/zo%C3%AB%40example.com/queue": "200",
        "/users/bob": DENIED,
        "/users/Zo%C3%AB@example.com": DENIED,
        "/users/zo%C3%AB@example.com.evil": DENIED,
    }
    assert {path: verdict(app.call(path, access)) for path in expected} == expected
    assert verdict(app.call("/users/bob")) == "401 parameter_absent"


@pytest.mark.parametrize(
    ("query", "form", "expected"),
    [
        ("method=users.get", None, "200"),
        ("", [("method", "users.get")], "200"),
        ("method=users.get", [("method", "users.list")], "200"),
        ("other=users.get", None, "400 parameter_absent"),
        ("method=", None, DENIED),
        ("method=users", None, DENIED),
        ("method=users.delete", None, DENIED),
        ("method=users.get+users.list", None, DENIED),
        ("method=users.get&method=users.delete", None, DENIED),
        ("method=users.get", [("method", "users.delete")], DENIED),
        ("method=users.delete", [("method", "users.get")], DENIED),
        ("method=users.get&METHOD=users.delete", None, DENIED),
        ("method=users.get", [("method[]", "users.delete")], DENIED),
    ],
)
def test_every_value_of_a_scope_parameter_must_be_among_the_tokens_scopes(provider, user, query, form, expected):
    app = provider.application(scopes=["users.get", "users.list", "users.delete"])
    access = app.connect(user, scope="users.get users.list")
    assert verdict(app.call(f"/rest?{query}", access, "POST", data=form)) == expected


def test_a_scope_parameter_cannot_be_overridden_in_a_multipart_body(provider):
    signed = provider.application(scopes=["users.get"]).sign("POST", "/rest?method=users.get")
    signed.prepare_body(data=None, files={"method": (None, "users.delete")})
    assert verdict(send(signed)) == "415 body_rejected"
