"""Forms that every consumer may send. `admits` also checks that the backend got the same bytes, less credentials."""

import re
import secrets
import subprocess
import time
from urllib.parse import unquote_to_bytes

import pytest

from support import client
from support.by_hand import HOST, Call, as_form, as_header, b64, escape
from support.client import FORM
from support.wire_site import AWKWARD_CREDENTIALS, HMAC

PARAMETERS = [
    *["a=1&a=2", "a=2&a=1", "a=1&a=1", "ids[]=3&ids[]=1", "ids%5B%5D=3", "f[0][x]=y&f%5b0%5d%5bx%5d=z"],
    *["a[1]=x&a[10]=y&a[2]=z", "org-id=1&org=2", "tag=z&tag=%C3%A9", "b=1&B=2&_=3&%7E=4"],
    *["q=a+b", "q=a%20b", "q=a%2Bb", "a+b=c", "q=%7e", "q=%c3%a9", "q=!*'():,/@{}|", "x=a=b", "q=a?b;c=d"],
    *["p=100%", "p=%zz&q=%4", "p=%2541", "q=%00%0D%0A"],
    *["flag", "a=", "a=1&&b=2", "&a=1&", "=nameless", "flag&flag="],
    *["q=%F0%9F%98%80", "q=😀é", "price=%A3", "%FF%FE=%80"],
    *["realm=signed", "OAUTH_TOKEN=ordinary", "xoauth_other=1&xoauth_other=2", "not_oauth_token=1"],
]


@pytest.mark.parametrize("place", ["header", "query", "body"])
@pytest.mark.parametrize("text", PARAMETERS)
def test_parameters_are_signed_as_byte_pairs_and_forwarded_as_sent(wire, text, place):
    wire.admits(Call(f"/p?{text}", form="z=1", place=place))
    wire.admits(Call("/p?z=1", form=text, place=place))


def test_a_lone_question_mark_is_no_parameter(wire):
    wire.admits(Call("/p?"))


def test_credentials_may_be_split_among_the_three_places(wire):
    places = {"oauth_nonce": "query", "oauth_token": "query", "oauth_signature": "body"}
    seen = wire.admits(Call("/p?a=1", form="b=2", token="token", place=lambda name: places.get(name, "header")))
    assert seen.headers["X-User-Id"] == "alice"


def test_credentials_are_removed_from_among_other_parameters_however_they_are_spelled(wire):
    call = Call("/p?a=%7e&b=+&c")
    credentials = as_form([*((n, v) for n, v in call.oauth.items() if v), ("oauth_signature", call.signature)])
    first, rest = credentials.replace("oauth_nonce", "%6Fauth%5fnonce").split("&", 1)
    seen = wire.admits(call.altered(target=f"/p?{first}&a=%7e&{rest}&b=+&c", headers={}))
    assert seen.target == call.target


def test_a_form_that_held_only_credentials_arrives_empty(wire):
    assert wire.admits(Call(form="", place="body")).headers["Content-Length"] == "0"


def test_another_scheme_in_authorization_is_left_to_the_backend(wire):
    reply, seen = wire.send(Call(place="query", headers={"Authorization": "Basic dTpw"}))
    assert (reply.status, seen.headers["Authorization"]) == (200, "Basic dTpw")


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
@pytest.mark.parametrize("kind", [FORM, FORM.upper(), f"{FORM}; charset=UTF-8", f"{FORM};charset=ISO-8859-1"])
def test_a_form_body_is_signed(wire, method, kind):
    call = Call(form="a=1", method=method, headers={"Content-Type": kind})
    wire.refuses(call.altered(body=b"a=2"), "401 signature_invalid")
    assert wire.admits(call).headers["Content-Type"] == kind


def test_a_chunked_form_is_signed_whole(wire):
    call = Call(form="a=%41&b=2", headers={"Transfer-Encoding": "chunked"})
    wire.refuses(call.altered(body=b"5\r\na=%41\r\n0\r\n\r\n"), "401 signature_invalid")
    assert wire.admits(call.altered(body=b"4\r\na=%4\r\n5;x=y\r\n1&b=2\r\n0\r\n\r\n")).body == b"a=%41&b=2"


def test_a_form_may_follow_100_continue(wire):
    head, _, body = Call(form="a=1", place="body", headers={"Expect": "100-continue"}).altered().partition(b"\r\n\r\n")
    with client.connect(wire.front.port) as connection:
        connection.sendall(head + b"\r\n\r\n")
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert client.read_reply(connection).status == 200
    assert wire.backend.last.body == b"a=1"


@pytest.mark.parametrize("kind", ["application/json", "text/xml", "multipart/form-data; boundary=x", "text/plain"])
def test_other_bodies_are_not_signed_and_may_be_larger_than_any_form(wire, kind):
    wire.admits(Call(body=b"oauth_token=x&a=\xff" * 200_000, headers={"Content-Type": kind}))


@pytest.mark.parametrize("token", [None, ""])
@pytest.mark.parametrize("place", ["header", "query"])
def test_an_empty_or_absent_token_is_two_legged(wire, token, place):
    assert "X-User-Id" not in wire.admits(Call(token=token, place=place)).headers


@pytest.mark.parametrize("version", [None, "1.0", "1.0a", "1.0A"])
def test_the_version_is_signed_as_sent(wire, version):
    wire.admits(Call(oauth={"oauth_version": version}))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[("OAuth", "oauth"), ("OAuth", "OAUTH"), ("OAuth ", "OAuth\t  "), ("OAuth ", "OAuth ,")],
        *[(", ", ","), (", ", " ,\t "), (", ", ", , ,"), (", ", " "), ("$", ","), ("=", " = "), ('"', "")],
        *[("OAuth ", 'OAuth realm="a, b", '), ("$", ', realm="a, oauth_token=\\"b\\""'), ("$", ', Realm=""')],
        *[(", oauth_nonce", ', realm="http://x/?a=b", oauth_nonce'), ("OAuth ", "OAuth realm=photos,")],
    ],
)
def test_the_header_may_be_written_loosely(wire, old, new):
    wire.admits(Call(write_header=lambda pairs: re.sub(old, lambda _: new, as_header(pairs))))


def call_whose_signature_has_every_sign(**options):
    return next(call for _ in range(10_000) if {*"+/="} <= {*(call := Call(**options)).signature})


@pytest.mark.parametrize("place", ["header", "query"])
def test_a_signature_need_not_be_escaped(wire, place):
    call = call_whose_signature_has_every_sign(place=place)
    wire.admits(call.altered().replace(escape(call.signature).encode(), call.signature.encode()))


@pytest.mark.parametrize("write", [lambda mac: b64(mac) + "\n", lambda mac: b64(mac).rstrip("=")])
def test_a_signature_may_end_in_a_line_break_or_lack_its_padding(wire, write):
    wire.admits(Call(write_signature=write))


def test_a_plus_in_the_header_is_a_plus(wire):
    call = Call(oauth={"oauth_nonce": f"a+{secrets.token_hex(8)}"})
    wire.admits(call.altered().replace(b'nonce="a%2B', b'nonce="a+'))


@pytest.mark.parametrize(
    ("host", "proto", "signed"),
    [
        ("API.Example.com:80", "http", "http://api.example.com"),
        ("API.Example.com:443", "https", "https://api.example.com"),
        ("api.example.com:443", "http", "http://api.example.com:443"),
        ("api.example.com:80", "https", "https://api.example.com:80"),
        ("api.example.com:", "http", "http://api.example.com"),
        ("[::1]:8080", "http", "http://[::1]:8080"),
        ("[2001:DB8::1]:80", "http", "http://[2001:db8::1]"),
    ],
)
def test_the_host_is_lower_cased_and_loses_only_its_default_port(wire, host, proto, signed):
    wire.admits(Call("/P", host=host, signed_url=f"{signed}/P", headers={"X-Forwarded-Proto": proto}))


def test_http_1_0_is_signed_for_its_host_or_else_for_the_listening_address(wire):
    wire.admits(Call().altered(version="HTTP/1.0"))
    call = Call(host=f"127.0.0.1:{wire.front.port}")
    wire.admits(re.sub(rb"Host: .*\n", b"", call.altered(version="HTTP/1.0")))


def test_an_absolute_target_overrides_the_host_header(wire):
    call = Call("/p?a=1", headers={"Host": "elsewhere.example"})
    assert wire.admits(call.altered(target=f"http://{HOST}:80/p?a=1")).target == "/p?a=1"


def test_http_2_is_signed_for_its_authority(wire):
    headers = [f"-H{name}: {value}" for name, value in Call("/p?a=1", form="b=2").request.headers.items()]
    command = ["curl", "-s", "--http2-prior-knowledge", "-w", " %{http_version}", *headers, "-db=2"]
    assert subprocess.check_output([*command, f"{wire.front.url}/p?a=1"]) == b"ok 2"


@pytest.mark.parametrize(
    "path", ["/sku%2F1", "/sku%2f1", "/a%40b", "/a@b", "/a%20b", "/a+b", "/logs;v=1", "/a//b", "/a/", "/%7Ea", "/é"]
)
def test_the_path_is_signed_and_forwarded_as_sent(wire, path):
    wire.admits(Call(path))


@pytest.mark.parametrize("nonce", ["n", "n" * 255, b"\xff" * 255, "a b&c=d", "-12345"])
def test_a_nonce_is_any_1_to_255_bytes(wire, nonce):
    wire.admits(Call(oauth={"oauth_nonce": nonce}))


def test_a_nonce_may_return_under_another_timestamp_consumer_or_token(wire):
    now, nonce = int(time.time()), secrets.token_hex(8)
    for offset, who in [(0, {}), (200, {}), (-200, {}), (-1, {}), (0, {"key": "other"}), (0, {"token": "token"})]:
        wire.admits(Call(oauth={"oauth_nonce": nonce, "oauth_timestamp": str(now + offset)}, **who))


@pytest.mark.parametrize("method", HMAC)
@pytest.mark.parametrize("place", ["header", "query", "body"])
def test_keys_tokens_and_secrets_may_hold_any_character(wire, method, place):
    seen = wire.admits(Call(form="a=1", signature_method=method, place=place, **AWKWARD_CREDENTIALS))
    assert seen.headers["X-User-Id"] == "alice"


def natural(text):
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", text))]


def decoded(text):
    return unquote_to_bytes(text).decode()


@pytest.mark.parametrize(
    ("query", "key"),
    [
        ("tag=z&tag=%C3%A9&a[]=1&aa=2&aB=3", lambda pair: [*map(decoded, pair)]),
        ("org=1&org-id=2&a=1&a1=2", "=".join),
        ("org=1&org-id=2&tag=z&tag=%C3%A9", lambda pair: decoded("=".join(pair))),
        ("a[1]=x&a[10]=y&a[2]=z&aB=1", lambda pair: [natural(decoded(text)) for text in pair]),
        ("a[1]=x&a[10]=y&a[2]=z&aB=1", lambda pair: [*map(natural, pair)]),
        ("a2=x&a10=y&id=10&id=9", lambda pair: (natural(pair[0]), pair[1])),
        ("a2=x&a10=y&id=10&id=9&id=xz&id=x%C3%A9", lambda pair: (pair[0], natural(pair[1]))),
    ],
)
def test_the_sort_orders_of_widely_used_libraries_are_accepted(wire, query, key):
    call = Call(f"/?{query}", sort=lambda pairs: sorted(pairs, key=key))
    assert call.base_string != Call(f"/?{query}", oauth=call.oauth).base_string
    wire.refuses(call.altered(target=f"/?{query}0"), "401 signature_invalid")
    wire.admits(call)
