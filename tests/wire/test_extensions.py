"""PLAINTEXT, body hashes, acting for a user, and routes that only watch."""

import hashlib
import secrets

import pytest

from support import rsa_keys
from support.by_hand import Call, as_header, b64, body_hash, escape
from support.client import Request
from support.processes import wait_for
from support.site import CONSUMER
from support.wire_site import AWKWARD_CREDENTIALS

PLAINTEXT = {"signature_method": "PLAINTEXT", "headers": {"X-Forwarded-Proto": "https"}}
IDENTITY = ["X-Consumer-Key", "X-User-Id", "X-OAuth-Scopes"]


@pytest.mark.parametrize("who", [{"key": "plain"}, AWKWARD_CREDENTIALS])
@pytest.mark.parametrize("left_out", [[], ["oauth_nonce"], ["oauth_timestamp"], ["oauth_nonce", "oauth_timestamp"]])
def test_plaintext_needs_no_nonce_timestamp_or_second_encoding(wire, who, left_out):
    escaped, raw = (Call(oauth=dict.fromkeys(left_out), **PLAINTEXT, **who) for _ in range(2))
    wire.admits(escaped)
    wire.admits(raw.altered().replace(escape(raw.signature).encode(), raw.signature.encode()))


def test_plaintext_may_be_encoded_once_more(wire):
    right = Call(**PLAINTEXT, **AWKWARD_CREDENTIALS).signature
    wire.admits(Call(signing_key=escape(right), **PLAINTEXT, **AWKWARD_CREDENTIALS))


def test_plaintext_has_its_nonce_and_timestamp_checked_when_it_sends_them(wire):
    call = Call(key="plain", **PLAINTEXT)
    wire.admits(call)
    wire.refuses(call, "401 nonce_used")
    wire.refuses(Call(key="plain", oauth={"oauth_timestamp": "1"}, **PLAINTEXT), "401 timestamp_refused")


@pytest.mark.parametrize("signature", ["&", "secret", "secre&", "secret&x", "secret&&", "Secret&"])
def test_wrong_plaintext_is_refused_and_not_repeated(wire, signature):
    reply = wire.refuses(Call(key="plain", signing_key=signature, **PLAINTEXT), "401 signature_invalid")
    assert set(reply.fields) == {"oauth_problem", "oauth_problem_advice"}


def test_plaintext_in_the_clear_is_refused(wire):
    reply = wire.refuses(Call(key="plain", signature_method="PLAINTEXT"), "400 signature_method_rejected")
    assert "only over TLS" in reply.advice


def test_only_a_trusted_proxy_can_vouch_for_tls(site):
    gateway = site.gateway(records=[{**CONSUMER, "methods": ["PLAINTEXT"]}], public_url="https://api.example.com")
    call = Call(**PLAINTEXT)
    for request in [call.request, call.altered(target="https://api.example.com/")]:
        assert gateway.send(request).verdict == "400 signature_method_rejected"


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        *((method, "sha1") for method in ["HMAC-SHA1", "HMAC-SHA256", "HMAC-SHA512", "RSA-SHA1", "RSA-SHA256"]),
        *[("HMAC-SHA256", "sha256"), ("HMAC-SHA512", "sha512"), ("RSA-SHA256", "sha256"), ("RSA-SHA512", "sha512")],
    ],
)
def test_a_body_hash_is_sha1_or_the_methods_own_digest(wire, method, algorithm):
    body, key = secrets.token_bytes(100_000), rsa_keys.private_key() if "RSA" in method else None
    call = Call(
        body=body, oauth=body_hash(body, algorithm), signature_method=method, rsa_key=key, **AWKWARD_CREDENTIALS
    )
    for other in [body[:-1], body + b"\n", b""]:
        assert "oauth_body_hash" in wire.refuses(call.altered(body=other), "401 signature_invalid").advice
    wire.admits(call)


@pytest.mark.parametrize("method", ["GET", "HEAD", "POST", "PUT", "DELETE"])
@pytest.mark.parametrize("form", [None, ""])
def test_an_empty_body_may_be_hashed_whatever_its_type(wire, method, form):
    wire.refuses(Call(form=form, oauth=body_hash(b"taken away")), "401 signature_invalid")
    wire.admits(Call(method=method, form=form, oauth=body_hash(b"")))


def test_a_chunked_body_is_hashed_before_any_of_it_is_forwarded(wire):
    call = Call(body=b"onetwo", oauth=body_hash(b"onetwo"), headers={"Transfer-Encoding": "chunked"})
    wire.refuses(call.altered(body=b"3\r\none\r\n3\r\n2wo\r\n0\r\n\r\n"), "401 signature_invalid")
    assert wire.admits(call.altered(body=b"3\r\none\r\n3\r\ntwo\r\n0\r\n\r\n")).body == b"onetwo"


@pytest.mark.parametrize(
    "claimed", ["", "?", hashlib.sha1(b"{}").hexdigest(), b64(hashlib.md5(b"{}").digest()), b64(b"\0" * 32)]
)
def test_a_body_hash_that_is_no_digest_is_refused(wire, claimed):
    wire.refuses(Call(body=b"{}", oauth={"oauth_body_hash": claimed}), "401 signature_invalid")


def test_a_form_may_not_carry_a_body_hash(wire):
    reply = wire.refuses(Call(form="a=1", oauth=body_hash(b"a=1")), "400 parameter_rejected")
    assert reply.fields["oauth_parameters_rejected"] == "oauth_body_hash"


def test_a_route_can_require_a_hash_of_every_body_that_is_not_a_form(wire):
    chunked = Call("/hashed", body=b"2\r\n{}\r\n0\r\n\r\n", headers={"Transfer-Encoding": "chunked"})
    for call in [Call("/hashed", body=b"{}"), Call("/hashed", body=b"{}", method="GET"), chunked]:
        assert wire.refuses(call, "400 parameter_absent").fields["oauth_parameters_absent"] == "oauth_body_hash"
    for options in [{"body": b"{}", "oauth": body_hash(b"{}")}, {"form": "a=1"}, {}]:
        wire.admits(Call("/hashed", **options))


@pytest.mark.parametrize(
    "options",
    [
        {"target": "/me?xoauth_requestor_id=bob%40example.com"},
        {"target": "/me", "form": "xoauth_requestor_id=bob%40example.com"},
        {"target": "/users/bob%40example.com", "oauth": {"xoauth_requestor_id": "bob@example.com"}},
    ],
)
def test_a_signed_requestor_is_the_user_only_for_a_consumer_that_may_impersonate(wire, options):
    call = Call(key="agent", **options)
    wire.refuses(call.altered().replace(b"bob", b"eve"), "401 signature_invalid")
    assert wire.admits(call).headers["X-User-Id"] == "bob@example.com"
    assert "xoauth_requestor_id" in wire.refuses(Call(**options), "403 permission_denied").advice


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        *(({"target": f"/?xoauth_requestor_id={user}"}, "400 parameter_rejected") for user in ["", "+a", "%FF"]),
        ({"target": "/?xoauth_requestor_id=a%0D%0AX-Admin:+1"}, "400 parameter_rejected"),
        ({"target": "/?xoauth_requestor_id=a", "form": "xoauth_requestor_id=b"}, "400 parameter_rejected"),
        ({"target": "/?xoauth_requestor_id=bob", "token": "agent-token"}, "403 permission_denied"),
        ({"target": "/users/alice?xoauth_requestor_id=bob"}, "403 permission_denied"),
    ],
)
def test_a_requestor_must_be_one_valid_user_that_nothing_contradicts(wire, options, verdict):
    wire.refuses(Call(key="agent", **options), verdict)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"secret": "guess", "form": "a=1", "place": "body"}, "signature_invalid"),
        ({"body": b"{}", "oauth": body_hash(b"[]")}, "signature_invalid"),
        ({"key": "nobody", "place": "query"}, "consumer_key_unknown"),
        ({"token": "expired"}, "token_expired"),
        ({"oauth": {"oauth_timestamp": "1"}}, "timestamp_refused"),
        ({"write_header": lambda pairs: as_header(pairs * 2)}, "parameter_rejected"),
        ({"write_header": lambda _: "Basic dTpw"}, "parameter_absent"),
        ({"form": "a=" + "x" * 3_000_000}, "request_too_large"),
    ],
)
def test_a_watched_route_forwards_what_it_would_refuse_untouched_and_without_an_identity(wire, options, problem):
    request = Call("/watched", **options).request
    request.headers.update(dict.fromkeys(IDENTITY, "forged"))
    counted = wire.front.metric("valetgate_refusals_total", problem=problem)
    reply, seen = wire.send(request)
    assert (reply.verdict, seen.target, seen.body) == ("200", request.target, request.body)
    assert seen.headers["Authorization"] == request.headers.get("Authorization")
    assert not any(name in seen.headers for name in IDENTITY)
    logged = lambda: [line for line in wire.front.access_log() if line["request_id"] == reply.headers["X-Request-Id"]]  # noqa: E731
    assert wait_for(logged, "the log line")[0]["problem"] == problem
    assert wire.front.metric("valetgate_refusals_total", problem=problem) == counted + 1


def test_a_watched_route_gives_an_identity_to_a_verified_request_but_not_to_its_replay(wire):
    request = Call("/watched", token="token").request
    first, replay = (wire.send(request)[1].headers for _ in range(2))
    assert [first[name] for name in IDENTITY] == ["key", "alice", "read"]
    assert [replay[name] for name in IDENTITY] == [None] * 3
    assert first["Authorization"] == request.headers["Authorization"]


def test_a_watched_route_can_still_remove_verified_credentials(wire):
    wire.admits(Call("/quietly-watched?a=1", place="query"))


def test_a_watched_route_does_not_limit(site):
    gateway = site.gateway(routes=[{"path": "/", "enforce": False}], plans={"default": {"rate": "1/hour"}})
    assert [gateway.call().status, gateway.call().status, gateway.send(Request("GET", "/")).status] == [200] * 3
    assert [seen.headers["X-Consumer-Key"] for seen in site.backend.requests] == ["key", "key", None]
