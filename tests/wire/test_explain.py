"""`valetgate explain` on captures as operators get them."""

import re
import shlex
import subprocess

import pytest

from support.by_hand import HOST, Call, body_hash
from support.site import CONSUMER
from support.wire_site import AWKWARD, AWKWARD_CREDENTIALS

URL = f"http://{HOST}"


def explain(gateway, capture, *options, status=0):
    capture = capture.altered() if isinstance(capture, Call) else capture
    return gateway.cli("explain", "-", *options, stdin=capture, status=status).stdout


def test_each_step_is_shown_and_no_secret(wire):
    call = Call("/me?b=x+y", form="a=1", **AWKWARD_CREDENTIALS)
    (wire.folder / "capture.http").write_bytes(call.altered())
    out = wire.front.cli("explain", "capture.http").stdout
    steps = ["Request", "Route", "Parameters", "Signed URL", "Base string", "Records", "Signature", "Timestamp"]
    assert [line[:12].strip() for line in out.splitlines() if line[:1].strip()] == [*steps, "Access", "Verdict: acc"]
    for text in [call.base_string, "query   b=x%20y", "body    a=1", "user alice", "valid (HMAC-SHA1)"]:
        assert text in out
    assert call.secret not in out


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\r\n", "\n").encode() + b"\n",
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(", oauth", ",\r\n    oauth").encode(),
        lambda text: re.sub("Content-Length.*\n", "", text + "\r\n").encode(),
        lambda text: text.replace("POST ", f"POST {URL}").replace("HTTP/1.1", "HTTP/2").encode(),
        lambda text: ("\n    " + text.replace("\r\n", "\n    ")).encode(),
        lambda text: f"```http\n{text}\n```\n".encode(),
        lambda text: re.sub("(?s)Content-Length.*", "Transfer-Encoding: chunked\n\n2\na=\n1\n1\n0\n\n", text).encode(),
    ],
    ids=["CRLF", "LF", "BOM", "UTF-16", "folded", "no length", "absolute", "indented", "fenced", "chunked"],
)
def test_raw_http_is_read_however_it_was_saved(wire, save):
    call = Call("/p?q=%C3%A9", form="a=1")
    assert call.base_string in explain(wire.front, save(call.altered().decode()))


def test_a_binary_body_is_hashed_as_it_stands(wire):
    body = b"\xff\r\n\0\n"
    call = Call(body=body, oauth=body_hash(body))
    assert "Body hash    matches" in explain(wire.front, call)
    assert "Was it cut or edited?" in explain(wire.front, call.altered()[:-2], status=1)


COMMANDS = {
    "plain": """curl -i 'URL?q=a+b' -H 'Authorization: AUTH' -d "t=it's%21" -d u=é""",
    "prompt and pipe": """$ /usr/bin/curl -sSXPOST --header='Authorization: AUTH' "-dt=it's!&u=é" URL?q=a+b | jq .""",
    "several lines": """curl --request POST \\\r\n  --url 'URL' --url-query 'q=a b' \\ \n  --max-time 5 \\
        --header 'Authorization: AUTH' \\\n  --data-urlencode "t=it's!" --data-urlencode u=é # try this\n""",
    "Chrome": """curl 'URL?q=a+b' \\\n  -H 'accept: */*' \\\n  -H 'authorization: AUTH' \\\n  -b 'id=1' \\
        -H 'x-empty;' \\\n  --data-raw $'t=it\\'s\\u0021&u=é' \\\n  --compressed""",
    "Firefox": """curl 'URL?q=a+b' -X POST -H 'Authorization: AUTH' --data-raw $'t=it\\'s\\041&u=\\xc3\\xa9'""",
    "cmd": """curl ^"URL?q=a+b^" ^\r\n  -H ^"Authorization: CARETS^" ^\r\n  --data-raw ^"t=it's^%^21^&u=^é^\"""",
    "another address": """curl http://10.0.0.1:81/p?q=a+b -H Host:HOST -H 'Authorization: AUTH' -d t=it%27s! -d u=é""",
    "all in the query": """curl -G -X POST HOST/p -d q=a+b -d t=it%27s! -d u=%C3%A9 -H 'Authorization: AUTH'""",
}


@pytest.mark.parametrize("style", COMMANDS)
def test_a_pasted_curl_command_is_read_as_the_request_that_it_sends(wire, style):
    call = Call("/p?q=a+b", form="t=it's!&u=é")
    header = call.request.headers["Authorization"]
    carets = header.replace('"', '^\\^"').replace("%", "^%^")
    words = {"URL": f"{URL}/p", "HOST": HOST, "AUTH": header, "CARETS": carets}
    command = re.sub("|".join(words), lambda word: words[word[0]], COMMANDS[style])
    assert call.base_string in explain(wire.front, command)


def test_the_log_of_curl_verbose_is_a_capture(wire):
    call = Call("/p?a=1")
    headers = [f"-H{name}: {value}" for name, value in call.request.headers.items()]
    log = subprocess.run(["curl", "-sv", *headers, wire.front.url + call.target], capture_output=True, check=True)
    assert call.base_string in explain(wire.front, log.stderr)


@pytest.mark.parametrize(
    ("capture", "message"),
    [
        ("", "the input is empty"),
        ("Dear support, it fails", "line 1: expected a request line"),
        ("POST / HTTP/1.1\nHost: h\na=1", "line 3: expected `Name: value`"),
        ("GET / HTTP/1.1".encode("utf-16-le"), "UTF-16"),
        ("curl -H 'Authorization: x", "quote in the command is not closed"),
        ("curl ‘http://h/’", "typographic quotes"),
        ("curl -i", "has no URL"),
        ("curl http://h/ -H", "-H has no value"),
        ("curl http://h/ -d @body.txt", "from a file"),
        ("curl http://h/ --data-urlencode a@body.txt", "from a file"),
    ],
)
def test_input_that_cannot_be_read_gets_its_cause(wire, capture, message):
    assert message in wire.front.cli("explain", "-", stdin=capture, status=1).stderr


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"target": "/?a=1", "signed_parameters": ""}, "query was left out"),
        ({"secret": "guess"}, "no common mistake"),
        ({"signed_url": f"https://{HOST}/"}, f"add https://{HOST} to public_url"),
        ({"key": "nobody"}, "No consumer has"),
        ({"key": "suspended"}, "suspended"),
        ({"token": "unknown"}, "not an access token"),
        ({"token": "expired"}, "has expired"),
        ({"target": "/write"}, "scope write"),
        ({"target": "/a/../b"}, "Route        FAILED"),
        ({"oauth": {"oauth_nonce": None}}, "Missing or empty: oauth_nonce"),
        ({"oauth": {"oauth_timestamp": "1"}}, "oauth.timestamp_window"),
        ({"body": b"{}", "oauth": body_hash(b"[]")}, "Body hash    FAILED"),
        ({"key": "plain", "signature_method": "PLAINTEXT"}, "add --https"),
    ],
)
def test_the_verdict_is_the_gateways_own(wire, options, text):
    call = Call(**options)
    out = explain(wire.front, call, status=1)
    assert text in out
    assert out.endswith(f"Verdict: refused, {wire.send(call)[0].verdict}.\n")
    assert Call(call.target, oauth=call.oauth).signature not in out


@pytest.mark.parametrize(("path", "setting"), [("/open", "auth: none"), ("/watched", "enforce: false")])
def test_a_route_that_would_forward_anyway_is_pointed_out(wire, path, setting):
    assert f"has `{setting}`, so it is forwarded" in explain(wire.front, Call(path, secret="guess"), status=1)


@pytest.mark.parametrize(
    "options",
    [
        {"signing_key": "secret"},
        {"signed_url": f"{URL}:80/"},
        {"oauth": {"oauth_nonce": ""}},
        {"signature_method": "HMAC-SHA256"},
        {"target": "/?xoauth_requestor_id=bob"},
    ],
)
def test_the_offered_command_admits_the_request_and_keeps_the_consumers_other_settings(site, options):
    key = f"-{AWKWARD} '$(x)"
    gateway = site.gateway(records=[{**CONSUMER, "key": key, "quirks": ["decoded_path"], "methods": ["HMAC-SHA1"]}])
    call = Call(key=key, **options)
    words = shlex.split(re.search("To admit it: valetgate (.*)", explain(gateway, call, status=1))[1])
    subprocess.run([gateway.command[0], *words], cwd=site.folder, capture_output=True, check=True)
    assert gateway.send(call.request).verdict == "200"
    assert gateway.send(Call("/a%20b", key=key, signed_url=f"{URL}/a b").request).verdict == "200"


def test_an_old_capture_is_judged_as_of_a_given_time(wire):
    call = Call(oauth={"oauth_timestamp": "1700000000"})
    assert "valid (HMAC-SHA1)" in explain(wire.front, call, status=1)
    for moment in ["1700000100", "2023-11-14T22:13:20Z"]:
        assert "inside the window" in explain(wire.front, call, "--at", moment)


def test_tls_and_the_peer_can_be_given(wire):
    explain(wire.front, Call(signed_url=f"https://{HOST}/"), "--https")
    forwarded = Call(signed_url=f"https://{HOST}/", headers={"X-Forwarded-Proto": "https"})
    explain(wire.front, forwarded)
    explain(wire.front, forwarded, "--peer", "192.0.2.1", status=1)


@pytest.mark.parametrize(
    ("options", "place"),
    [
        ({"signed_method": "PUT"}, "the HTTP method"),
        ({"signed_url": f"{URL}/other"}, "the URL"),
        ({"signed_parameters": "a=1&b=3&z=1"}, "the parameters, where the gateway has b"),
        ({"signed_parameters": "a=1&b=2&z=1&zz=1"}, "what follows the last parameter"),
    ],
)
def test_the_first_difference_from_the_clients_base_string_is_pointed_at(wire, options, place):
    call = Call("/p?a=1&b=2&z=1", **options)
    right = Call(call.target, oauth=call.oauth).base_string
    at = next(at for at, char in enumerate(call.base_string) if right[at : at + 1] != char)
    out = explain(wire.front, call, "--base-string", call.base_string, status=1)
    assert f"first differs at character {at + 1}, in {place}:" in out
    theirs, caret = re.search(r"\n( +client: .*)\n( +\^)\n", out).groups()
    assert theirs[len(caret) - 1] == call.base_string[at]


def test_the_same_base_string_points_at_the_key(wire):
    call = Call(secret="guess")
    (wire.folder / "base.txt").write_text(call.base_string + "\r\n", "utf-8-sig")
    assert "is the same, so any fault is in the key" in explain(wire.front, call, "--base-string=@base.txt", status=1)


def test_a_clients_text_cannot_drive_the_terminal(wire):
    call = Call("/%1B[2J%0AVerdict", signed_url=f"{URL}/\x1b[2J\nVerdict")
    out = explain(wire.front, call, "--base-string", "\x1b[2J", status=1)
    assert "decoded before signing" in out
    assert ("\x1b" in out, out.count("\nVerdict")) == (False, 1)


def test_it_spends_no_nonce_and_no_quota(each_store):
    gateway = each_store.gateway(plans={"default": {"rate": "1/hour", "quota": "1/month"}})
    call = Call()
    for _ in range(2):
        explain(gateway, call)
    assert [gateway.send(request).status for request in [call.request, Call().request]] == [200, 429]
