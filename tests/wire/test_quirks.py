"""Mistakes that are admitted for a consumer with the quirk, and named to any other."""

import time

import pytest

from support.by_hand import HOST, Call, b64
from support.wire_site import QUIRKS

HTTPS = {"X-Forwarded-Proto": "https"}
INVALID = "401 signature_invalid"


def at(timestamp):
    return {"oauth": {"oauth_timestamp": timestamp}}


FORMS = [
    ("millisecond_timestamps", lambda: at(str(time.time_ns() // 10**6)), "401 timestamp_refused"),
    ("millisecond_timestamps", lambda: at(f"{int(time.time())}.25"), "401 timestamp_refused"),
    ("empty_nonce", lambda: {"oauth": {"oauth_nonce": ""}}, "400 parameter_rejected"),
    ("either_scheme", lambda: {"signed_url": f"https://{HOST}/"}, INVALID),
    ("either_scheme", lambda: {"signed_url": f"http://{HOST}/", "headers": HTTPS}, INVALID),
    ("default_port", lambda: {"signed_url": f"http://{HOST}:80/"}, INVALID),
    ("default_port", lambda: {"signed_url": f"https://{HOST}:443/", "headers": HTTPS}, INVALID),
    ("decoded_path", lambda: {"target": "/a%20b/%C3%A9", "signed_url": f"http://{HOST}/a b/é"}, INVALID),
    ("bare_secret", lambda: {"signing_key": "secret"}, INVALID),
    ("bare_secret", lambda: {"signing_key": "secret", "token": ""}, INVALID),
    (
        "repeated_in_body",
        lambda: {"target": "/?a=1&b=2", "form": "a=1&c=3", "signed_parameters": "a=1&b=2&c=3"},
        INVALID,
    ),
]


@pytest.mark.parametrize(("quirk", "options", "verdict"), FORMS)
def test_a_quirk_admits_its_own_mistake_once(wire, quirk, options, verdict):
    for key in [quirk, "quirky"]:
        call = Call(key=key, **options())
        wire.admits(call)
        wire.refuses(call, "401 nonce_used")
    for key in {"key", *QUIRKS} - {quirk}:
        assert f"the quirk {quirk}." in wire.refuses(Call(key=key, **options()), verdict).advice


@pytest.mark.parametrize("key", [*QUIRKS, "quirky"])
def test_a_consumer_with_quirks_may_still_sign_correctly(wire, key):
    wire.admits(Call("/a%20b?a=1", form="a=1", key=key))


def test_quirks_combine(wire):
    oauth = {"oauth_nonce": "", "oauth_timestamp": str(time.time_ns() // 10**6)}
    mistakes = {"signed_url": f"https://{HOST}:443/a b", "signed_parameters": "a=1&a-b=2", "signing_key": "secret"}
    joined = lambda pairs: sorted(pairs, key="=".join)  # noqa: E731
    wire.admits(Call("/a%20b?a=1", form="a=1&a-b=2", key="quirky", oauth=oauth, sort=joined, **mistakes))


@pytest.mark.parametrize("offset", [-1000, 1000])
@pytest.mark.parametrize("suffix", ["000", ".5"])
def test_the_window_applies_to_milliseconds_too(wire, offset, suffix):
    reply = wire.refuses(Call(key="quirky", **at(f"{int(time.time()) + offset}{suffix}")), "401 timestamp_refused")
    assert "server's clock" in reply.advice


def test_without_a_nonce_the_signature_tells_requests_apart_however_it_is_spelled(wire):
    options = {"key": "empty_nonce", "oauth": {"oauth_nonce": "", "oauth_timestamp": str(int(time.time()))}}
    wire.admits(Call("/one", **options))
    wire.admits(Call("/two", **options))
    for write in [lambda mac: b64(mac).rstrip("="), lambda mac: b64(mac) + "\r\n"]:
        wire.refuses(Call("/one", write_signature=write, **options), "401 nonce_used")


@pytest.mark.parametrize(
    ("sent", "signed"),
    [
        *[("/a%2Fb", "/a/b"), ("/a%2fb%20", "/a/b "), ("/a%3Fb", "/a?b"), ("/a%3Bb", "/a;b"), ("/a%23b", "/a#b")],
        *[("/a%2520b", "/a%20b"), ("/a%%32%30b", "/a%20b"), ("/a%5Cb", "/a\\b")],
    ],
)
def test_a_decoded_path_may_not_hide_a_delimiter(wire, sent, signed):
    reply = wire.refuses(Call(sent, key="quirky", signed_url=f"http://{HOST}{signed}"), INVALID)
    assert "decoded before signing" in reply.advice
    assert "quirk" not in reply.advice


@pytest.mark.parametrize(
    "options",
    [
        {"host": f"{HOST}:8443", "signed_url": f"http://{HOST}/"},
        {"host": f"{HOST}:8443", "signed_url": f"http://{HOST}:80/"},
        {"signed_url": f"http://{HOST}:8080/"},
        {"token": "quirky-token", "signing_key": "secret"},
        {"token": "quirky-token", "signing_key": "secret&"},
        {"target": "/?a=1", "form": "a=2", "signed_parameters": "a=1"},
        {"target": "/?a=1&a=1", "signed_parameters": "a=1"},
        {"target": "/?a=1", "form": "a=1&a=1", "signed_parameters": "a=1"},
    ],
)
def test_no_quirk_leaves_anything_else_unsigned(wire, options):
    wire.refuses(Call(key="quirky", **options), INVALID)
