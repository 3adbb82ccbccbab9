"""Unmodified client libraries, over every method and placement that each has."""

from urllib.parse import parse_qsl, quote, urlsplit

import pytest

from support import rsa_keys
from support.wire_site import AWKWARD, AWKWARD_CREDENTIALS, HMAC, RSA

EVERYWHERE = ["header", "query", "body"]
# Besides PLAINTEXT, which all have.
LIBRARIES = {
    "requests-oauthlib": ([*HMAC, *RSA], EVERYWHERE),
    "authlib": (["HMAC-SHA1", "RSA-SHA1"], EVERYWHERE),
    "oauth": (["HMAC-SHA1", "HMAC-SHA256", "RSA-SHA1"], ["header", "query"]),
    "oauth-1.0a": ([*HMAC, *RSA], EVERYWHERE),
}
METHODS = [(library, method) for library, (methods, _) in LIBRARIES.items() for method in methods]
WAYS = [(library, method, place) for library, method in METHODS for place in LIBRARIES[library][1]]
TEXT = "Amélie & 😀 +100% (it's *~!) a=b/c?"
TWO_LEGGED = {name: AWKWARD_CREDENTIALS[name] for name in ["key", "secret"]}
CALLERS = pytest.mark.parametrize("who", [TWO_LEGGED, AWKWARD_CREDENTIALS], ids=["two-legged", "with a token"])
OK = [200, "ok"]


def check_calls(call, site, library, method, place, who):
    url = f"{site.url}/films/a%20b?q={quote(TEXT, safe='')}&empty="
    # `oauth` signs a URL only for a request with no form.
    forms = [None] * (place != "body") + [{"title": TEXT, "a[]": "1"}] * ((library, place) != ("oauth", "query"))
    for form in forms:
        assert call(library, url, method, place, form=form, **who) == OK
        seen = site.backend.last
        target = urlsplit(seen.target)
        assert target.path == "/films/a%20b"
        assert sorted(parse_qsl(target.query, keep_blank_values=True)) == [("empty", ""), ("q", TEXT)]
        assert dict(parse_qsl(seen.body.decode())) == (form or {})
        assert seen.headers["X-Consumer-Key"].encode("latin-1").decode() == AWKWARD
        assert (seen.headers["X-User-Id"], seen.headers["Authorization"]) == ("alice" if "token" in who else None, None)
    status, body = call(library, url, method, place, form=form, **{**who, "secret": "wrong", "bits": 1024})
    assert (status, dict(parse_qsl(body))["oauth_problem"]) == (401, "signature_invalid")


@CALLERS
@pytest.mark.parametrize(("library", "method", "place"), WAYS)
def test_a_library_gets_in_with_the_right_key_only(call, wire, library, method, place, who):
    check_calls(call, wire, library, method, place, who)


@CALLERS
@pytest.mark.parametrize("ends_tls", ["own_tls", "proxys_tls"])
@pytest.mark.parametrize(("library", "place"), [(name, place) for name in LIBRARIES for place in LIBRARIES[name][1]])
def test_plaintext_gets_in_over_tls(call, request, ends_tls, library, place, who):
    check_calls(call, request.getfixturevalue(ends_tls), library, "PLAINTEXT", place, who)


@pytest.mark.parametrize("ends_tls", ["own_tls", "proxys_tls"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_an_https_url_is_signed_as_such(call, request, ends_tls, library):
    assert call(library, request.getfixturevalue(ends_tls).url + "/") == OK


@pytest.mark.parametrize("library", LIBRARIES)
def test_plaintext_is_refused_in_the_clear(call, wire, library):
    status, body = call(library, f"{wire.url}/", "PLAINTEXT", key="plain")
    assert (status, dict(parse_qsl(body))["oauth_problem"]) == (400, "signature_method_rejected")


@pytest.mark.parametrize("bits", [1024, 2048])
@pytest.mark.parametrize("form", ["pkcs1", "spki", "x509"])
def test_rsa_verifies_with_each_form_of_public_key(call, wire, form, bits):
    key = f"{form}-{bits}"
    wire.front.load({"key": key, "rsa_public_key": rsa_keys.public_pem(form, bits)})
    for library, method in [pair for pair in METHODS if pair[1] in RSA]:
        assert call(library, f"{wire.url}/", method, key=key, bits=bits) == OK
    assert call("oauth", f"{wire.url}/", "RSA-SHA1", key=key, bits=3072 - bits)[0] == 401


@pytest.mark.parametrize("place", ["header", "query"])
@pytest.mark.parametrize(("library", "method"), [pair for pair in METHODS if pair[0] != "oauth"])
def test_a_librarys_body_hash_satisfies_a_route_that_requires_one(call, wire, library, method, place):
    assert call(library, f"{wire.url}/hashed", method, place, json='{"a": "b c"}', **AWKWARD_CREDENTIALS) == OK
    assert wire.backend.last.body == b'{"a": "b c"}'


def test_a_library_without_body_hashes_sends_json_where_none_is_required(call, wire):
    assert call("oauth", f"{wire.url}/", json="{}") == OK
    assert "oauth_parameters_absent=oauth_body_hash" in call("oauth", f"{wire.url}/hashed", json="{}")[1]


@pytest.mark.parametrize(
    ("library", "target", "advice"),
    [
        ("requests-oauthlib", "/?oauth_callback=a%2520b", "decoded twice"),
        ("oauth", "/?id=1&id=2", "signed with an index"),
        ("oauth-1.0a", "/?q=a+b", "signed as a plus"),
        ("oauth-1.0a", "/?ids%5B%5D=1", "encoded twice"),
    ],
)
def test_a_librarys_own_fault_is_named(call, wire, library, target, advice):
    status, body = call(library, wire.url + target)
    assert status == 401
    assert advice in dict(parse_qsl(body))["oauth_problem_advice"]


def test_unescaped_brackets_get_around_oauth_1_0as_fault(call, wire):
    assert call("oauth-1.0a", f"{wire.url}/?ids[]=2&ids[]=1") == OK
