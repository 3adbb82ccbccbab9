"""One gateway for many small tests of signatures, with a consumer for each method and quirk."""

from support import rsa_keys
from support.by_hand import Call
from support.site import CONSUMER, TOKEN, Site

HMAC = ["HMAC-SHA1", "HMAC-SHA256", "HMAC-SHA512"]
RSA = ["RSA-SHA1", "RSA-SHA256", "RSA-SHA512"]
QUIRKS = [
    "millisecond_timestamps",
    "empty_nonce",
    "either_scheme",
    "default_port",
    "decoded_path",
    "bare_secret",
    "repeated_in_body",
]
# Text that is the same in no two encodings.
AWKWARD = "a=b+c/d&e% é~*"
# The consumer AWKWARD may use every method.
AWKWARD_CREDENTIALS = {
    "key": AWKWARD,
    "secret": f"s%20{AWKWARD}",
    "token": f"t {AWKWARD}",
    "token_secret": f"ts%20{AWKWARD}",
}
ROUTES = [
    {"path": "/open", "auth": "none"},
    {"path": "/me", "auth": "user"},
    {"path": "/users/{user}"},
    {"path": "/write", "scopes": ["write"]},
    {"path": "/hashed", "body_hash": "required"},
    {"path": "/watched", "enforce": False},
    {"path": "/quietly-watched", "enforce": False, "forward_credentials": False},
    {"path": "/"},
]


def records():
    key, secret, token, token_secret = AWKWARD_CREDENTIALS.values()
    public_key = rsa_keys.public_pem()
    return [
        CONSUMER,
        TOKEN,
        {"key": key, "secret": secret, "rsa_public_key": public_key, "methods": [*HMAC, *RSA, "PLAINTEXT"]},
        {**TOKEN, "token": token, "secret": token_secret, "consumer": key},
        {**CONSUMER, "key": "other"},
        {**CONSUMER, "key": "plain", "methods": ["PLAINTEXT"]},
        {**CONSUMER, "key": "suspended", "status": "suspended"},
        {**CONSUMER, "key": "agent", "impersonate": True},
        {**TOKEN, "token": "agent-token", "consumer": "agent"},
        {**TOKEN, "token": "expired", "expires_at": "2020-01-01T00:00:00Z"},
        {"key": "rsa", "rsa_public_key": public_key},
        *({**CONSUMER, "key": quirk, "quirks": [quirk]} for quirk in QUIRKS),
        {**CONSUMER, "key": "quirky", "quirks": QUIRKS},
        {**TOKEN, "token": "quirky-token", "consumer": "quirky"},
    ]


class WireSite(Site):
    def __init__(self, folder, **config):
        super().__init__(folder)
        # Tests are quicker than any client, and must not use up the budget for diagnoses.
        defaults = {"routes": ROUTES, "trusted_proxies": ["127.0.0.1/32"], "oauth": {"diagnoses_per_second": 10**6}}
        session = {"url": f"{self.backend.url}/session", "id": "/id", "login_url": "/login"}
        self.front = self.gateway(records=records(), dance={"user": {"session": session}}, **{**defaults, **config})

    def send(self, request):
        """Takes a Call, a Request or bytes. Returns the reply, and what the backend got, if anything."""
        before = len(self.backend.requests)
        reply = self.front.send(request.request if isinstance(request, Call) else request)
        return reply, next(iter(self.backend.requests[before:]), None)

    def admits(self, request):
        """Returns what the backend got, which for a Call must be the call less its credentials."""
        reply, seen = self.send(request)
        assert reply.verdict == "200", reply.fields
        assert "Authorization" not in seen.headers
        if isinstance(request, Call):
            target = seen.target.encode("latin-1").decode()
            body = request.body if request.form is None else request.form.encode()
            assert (seen.method, target, seen.body) == (request.method, request.target, body)
            assert seen.headers["X-Consumer-Key"].encode("latin-1").decode() == request.key
        return seen

    def refuses(self, request, verdict):
        """Returns the reply."""
        reply, seen = self.send(request)
        assert (reply.verdict, seen) == (verdict, None), reply.fields
        return reply
