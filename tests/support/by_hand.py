"""RFC 5849 written out a step at a time, so that a test can get any one step wrong.

It shares no code with the gateway or with oauthlib.
"""

import base64
import hashlib
import hmac
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote, unquote_to_bytes

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from support.client import FORM, Request

HOST = "api.example.com"


def escape(text):
    return quote(text, safe="")


def b64(data):
    return base64.b64encode(data).decode()


def body_hash(body, algorithm="sha1"):
    return {"oauth_body_hash": b64(hashlib.new(algorithm, body).digest())}


def parse(form):
    pieces = (piece.replace("+", " ").partition("=") for piece in form.split("&") if piece)
    return [(unquote_to_bytes(name), unquote_to_bytes(value)) for name, _, value in pieces]


def as_form(pairs):
    return "&".join(f"{escape(name)}={escape(value)}" for name, value in pairs)


def as_header(pairs):
    return "OAuth " + ", ".join(f'{escape(name)}="{escape(value)}"' for name, value in pairs)


@dataclass
class Call:
    """A request, and how its client signs it. The defaults follow the RFC."""

    target: str = "/"
    form: str | None = None
    body: bytes = b""
    # POST where there is a form or a body, else GET.
    method: str | None = None
    headers: dict = field(default_factory=dict)
    host: str = HOST
    # Where the credentials go: header, query or body, or a function from a name to one of them.
    place: str | Callable = "header"
    write_header: Callable = as_header

    key: str = "key"
    secret: str = "secret"
    token: str | None = None
    token_secret: str = "token-secret"
    rsa_key: object = None
    signature_method: str = "HMAC-SHA1"
    # Further protocol parameters, or other values. None leaves one out.
    oauth: dict = field(default_factory=dict)

    signed_method: str | None = None
    signed_url: str | None = None
    # In place of the query's and the form's parameters.
    signed_parameters: str | None = None
    signed_oauth: dict = field(default_factory=dict)
    encode: Callable = escape
    sort: Callable = sorted
    assemble: Callable = lambda *parts: "&".join(map(escape, parts))
    signing_key: str | None = None
    digest: str | None = None
    write_signature: Callable = b64

    def __post_init__(self):
        self.method = self.method or ("POST" if self.form is not None or self.body else "GET")
        self.oauth = {
            "oauth_consumer_key": self.key,
            "oauth_token": self.token,
            "oauth_signature_method": self.signature_method,
            "oauth_timestamp": str(int(time.time())),
            "oauth_nonce": secrets.token_hex(8),
            "oauth_version": "1.0",
            **self.oauth,
        }

    @property
    def base_string(self):
        path, _, query = self.target.partition("?")
        pairs = parse(f"{query}&{self.form or ''}" if self.signed_parameters is None else self.signed_parameters)
        pairs += [pair for pair in {**self.oauth, **self.signed_oauth}.items() if pair[1] is not None]
        pairs = self.sort([(self.encode(name), self.encode(value)) for name, value in pairs])
        url = self.signed_url or f"http://{self.host}{path}"
        return self.assemble(self.signed_method or self.method, url, "&".join(map("=".join, pairs)))

    @property
    def signature(self):
        key = self.signing_key
        if key is None:
            key = f"{escape(self.secret)}&{escape(self.token_secret if self.token else '')}"
        if self.signature_method == "PLAINTEXT":
            return key
        digest, base = self.digest or self.signature_method.partition("-")[2], self.base_string.encode()
        if self.rsa_key:
            return self.write_signature(self.rsa_key.sign(base, padding.PKCS1v15(), getattr(hashes, digest)()))
        return self.write_signature(hmac.digest(key.encode(), base, digest))

    @property
    def request(self):
        placed = {"header": [], "query": [], "body": []}
        for name, value in {"oauth_signature": self.signature, **self.oauth}.items():
            if value is not None:
                placed[self.place(name) if callable(self.place) else self.place].append((name, value))
        target, form, headers = self.target, self.form, {"Host": self.host}
        if placed["header"]:
            headers["Authorization"] = self.write_header(placed["header"])
        if placed["query"]:
            target += ("&" if "?" in target else "?") + as_form(placed["query"])
        if placed["body"]:
            form = "&".join(filter(None, [form, as_form(placed["body"])]))
        if form is not None or self.body:
            headers["Content-Type"] = "application/json" if form is None else FORM
        return Request(self.method, target, {**headers, **self.headers}, self.body if form is None else form.encode())

    def altered(self, **changes):
        """The bytes of the request, with fields of it changed after it was signed."""
        return Request(**{**vars(self.request), **changes}).encode(self.host)
