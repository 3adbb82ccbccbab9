import json
import os
import ssl
import subprocess

import pytest
import requests
import requests_oauthlib
from authlib.integrations import requests_client as authlib

from support import rsa_keys
from support.client import Request
from support.gateway import ROOT
from support.wire_site import WireSite


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    (folder / "cert").write_text(rsa_keys.public_pem("x509"))
    (folder / "key").write_text(rsa_keys.private_pem())
    return {name: str(folder / name) for name in ["cert", "key"]}


@pytest.fixture(scope="session")
def wire(tmp_path_factory):
    site = WireSite(tmp_path_factory.mktemp("plain"))
    site.url = site.front.url
    yield site
    site.close()


@pytest.fixture(scope="session")
def own_tls(tmp_path_factory, tls):
    site = WireSite(tmp_path_factory.mktemp("own-tls"), tls=tls, trusted_proxies=[])
    site.url = site.front.url.replace("http", "https")
    yield site
    site.close()


@pytest.fixture(scope="session")
def proxys_tls(tmp_path_factory, tls):
    """A gateway behind a load balancer that ends TLS."""

    def relay(handler, seen):
        headers = [*seen.headers.items(), ("X-Forwarded-Proto", "https")]
        reply = site.front.send(Request(seen.method, seen.target, headers, seen.body))
        handler.reply(reply.status, reply.body, {"Connection": "close"})

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tls["cert"], tls["key"])
    site = WireSite(tmp_path_factory.mktemp("proxys-tls"))
    site.url = site.add_backend(relay, tls=context).url
    yield site
    site.close()


@pytest.fixture(scope="session")
def node(tls):
    pipes, env = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}, {"NODE_EXTRA_CA_CERTS": tls["cert"]}
    with subprocess.Popen(["node", ROOT / "tests/node/clients.js"], env=os.environ | env, text=True, **pipes) as node:
        yield node
        node.kill()


@pytest.fixture
def call(node, tls):
    """Makes a call with a library: a POST of `form` or `json`, else a GET. Returns the status and the body."""

    def in_python(library, url, method, place, key, secret, token, token_secret, private_key, form, json):
        options = {"signature_method": method, "rsa_key": private_key, "force_include_body": bool(json)}
        if library == "authlib":
            auth = authlib.OAuth1Auth(key, secret, token, token_secret, signature_type=place.upper(), **options)
            json = json and json.encode()
        else:
            place = {"header": "auth_header"}.get(place, place)
            auth = requests_oauthlib.OAuth1(key, secret, token, token_secret, signature_type=place, **options)
        body = {"data": json, "headers": {"Content-Type": "application/json"}} if json else {"data": form}
        reply = requests.request("POST" if form or json else "GET", url, auth=auth, verify=tls["cert"], **body)
        return [reply.status_code, reply.text]

    def call(library, url, method="HMAC-SHA1", place="header", bits=2048, **given):
        job = dict.fromkeys(["token", "token_secret", "form", "json"]) | {"key": "key", "secret": "secret"} | given
        job |= {"library": library, "url": url, "method": method, "place": place}
        job["private_key"] = rsa_keys.private_pem(bits) if "RSA" in method else None
        if library in ("requests-oauthlib", "authlib"):
            return in_python(**job)
        print(json.dumps(job), file=node.stdin, flush=True)
        return json.loads(node.stdout.readline())

    return call
