"""oauthlib signs generated requests, most are then altered, and its verifier and the gateway must agree on each."""

import random
import time
from collections import Counter
from urllib.parse import quote, urlsplit

import pytest
from oauthlib import oauth1
from oauthlib.common import Request as OAuthlibRequest
from oauthlib.oauth1.rfc5849 import signature

from support import client
from support.client import FORM, Request
from support.wire_site import AWKWARD_CREDENTIALS

SEEDS, REQUESTS_PER_SEED = range(4), 2600
ALPHABET = [*"aabAB01129-._~ +%&=;/?#[]!*'(),:@$\"\\\n\0é£ß€中😀", "%20", "%2B", "[]", "realm"]
HOSTS = ["api.example.com", "API.Example.COM", "api.example.com:80", "api.example.com:443", "10.0.0.1:8080", "[::1]:81"]
SEGMENTS = ["a", "B", "v1.0", "a%20b", "a%2Fb", "%c3%a9", "~x", "a+b", "a@b:c", "(1),2", "x;v=1", "a=b&c"]
VERIFIERS = {
    "HMAC-SHA1": signature.verify_hmac_sha1,
    "HMAC-SHA256": signature.verify_hmac_sha256,
    "HMAC-SHA512": signature.verify_hmac_sha512,
}
KEY, SECRET, TOKEN, TOKEN_SECRET = AWKWARD_CREDENTIALS.values()


def text(rng):
    """Random text, in one of its many spellings."""
    plain = "".join(rng.choices(ALPHABET, k=rng.randrange(4)))
    spelled = quote(plain, safe=rng.choice(["", "!*'(),:@/?$"])).replace("%20", rng.choice(["%20", "+"]))
    return spelled.replace("%C3", rng.choice(["%C3", "%c3"])).replace("~", rng.choice(["~", "%7e"]))


def form(rng):
    names = [text(rng) or "a" for _ in range(3)]
    return "&".join(
        rng.choice(names) + (f"={text(rng)}" if rng.random() < 0.9 else "") for _ in range(rng.randrange(5))
    )


def generate(rng, nonce):
    """Returns the parts of a signed request, and its token's secret."""
    method = rng.choice(["GET", "DELETE", "POST", "PUT", "PATCH"])
    body = form(rng) if method.startswith("P") else None
    path = "".join(f"/{segment}" for segment in rng.choices(SEGMENTS, k=rng.randrange(3))) or "/"
    scheme, host, query = rng.choice(["http", "https"]), rng.choice(HOSTS), form(rng)
    token, token_secret = rng.choice([(TOKEN, TOKEN_SECRET), (None, None)])
    signer = oauth1.Client(
        *(KEY, SECRET, token, token_secret),
        signature_method=rng.choice(list(VERIFIERS)),
        signature_type=rng.choice(["AUTH_HEADER", "QUERY", *["BODY"] * (body is not None)]),
        realm=rng.choice([None, "Photos"]),
        nonce=nonce,
        timestamp=str(int(time.time()) + rng.randint(-100, 100)),
    )
    headers = {} if body is None else {"Content-Type": FORM}
    url, headers, body = signer.sign(f"{scheme}://{host}{path}?{query}", method, body, headers)
    parts = {"method": method, "scheme": scheme, "host": host, "path": path, "query": urlsplit(url).query}
    return {**parts, "body": body, "authorization": headers.get("Authorization")}, token_secret


def alter(rng, parts):
    """Some of these changes keep the meaning, and some do not. oauthlib is the judge."""
    name = rng.choice(
        ["method", "scheme", "host", "path", "query", "query", "query" if parts["body"] is None else "body"]
    )
    old = parts[name]
    if name in ("query", "body"):
        own = [piece for piece in old.split("&") if not piece.startswith("oauth_")]
        credentials = [piece for piece in old.split("&") if piece.startswith("oauth_")]
        joined = "&".join(own)
        respelled = joined.replace(*rng.sample(["+", "%20", "%2B", "%2520"], 2))
        choices = [
            own[::-1],
            own[1:],
            own + own[:1],
            [*own, text(rng)],
            [respelled],
            [joined.swapcase()],
            [joined + "="],
        ]
        parts[name] = "&".join(rng.choice(choices) + credentials)
    else:
        paths = [old.lower(), f"{old}/", old.replace("%2F", "/"), old.replace("~", "%7E"), old.replace("+", "%20")]
        choices = {"method": ["PUT", "POST"], "scheme": ["http", "https"], "host": HOSTS, "path": paths}
        parts[name] = rng.choice(choices[name])


def oauthlib_accepts(token_secret, method, scheme, host, path, query, body, authorization):
    request = OAuthlibRequest(f"{scheme}://{host}{path}", method)
    headers = {"Authorization": authorization} if authorization else {}
    pairs = signature.collect_parameters(query, body, headers, exclude_oauth_signature=False)
    request.signature = dict(pairs)["oauth_signature"]
    request.params = [pair for pair in pairs if pair[0] != "oauth_signature"]
    return VERIFIERS[dict(pairs)["oauth_signature_method"]](request, SECRET, token_secret)


def on_the_wire(method, scheme, host, path, query, body, authorization):
    headers = {"X-Forwarded-Proto": scheme, "Authorization": authorization, "Content-Type": body is not None and FORM}
    headers = {name: value for name, value in headers.items() if value}
    return Request(method, f"{path}?{query}", headers, (body or "").encode()).encode(host)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_gateway_agrees_with_oauthlib(site, seed):
    records = [{"key": KEY, "secret": SECRET}, {"token": TOKEN, "secret": TOKEN_SECRET, "consumer": KEY, "user": "u"}]
    gateway = site.gateway(records=records, trusted_proxies=["127.0.0.1/32"], oauth={"diagnoses_per_second": 0})
    rng, verdicts, connection = random.Random(seed), Counter(), client.connect(gateway.port)
    for number in range(REQUESTS_PER_SEED):
        parts, token_secret = generate(rng, nonce=f"{number} +")
        altered = rng.random() < 0.6
        if altered:
            alter(rng, parts)
        connection.sendall(on_the_wire(**parts))
        reply = client.read_reply(connection)
        assert reply.verdict == ("200" if oauthlib_accepts(token_secret, **parts) else "401 signature_invalid"), parts
        verdicts[altered, reply.status] += 1
        if reply.headers["Connection"] == "close":
            connection.close()
            connection = client.connect(gateway.port)
    connection.close()
    assert min(verdicts[False, 200], verdicts[True, 200], verdicts[True, 401]) > REQUESTS_PER_SEED / 10
    assert len(site.backend.requests) == verdicts[False, 200] + verdicts[True, 200]
