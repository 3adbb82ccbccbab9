"""The three parties of the dance: a provider, an application, and a user at a browser with no script.

Every request opens a connection of its own, so with two replicas each step reaches the other one.
"""

import json
import secrets
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from urllib.parse import parse_qsl, quote, unquote, urljoin, urlsplit

import requests
from requests_oauthlib import OAuth1

from support.balancer import Balancer

CALLBACK = "https://app.example/done"
SCOPES = {"read": "See your queue", "write": "Change your queue"}


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def fields(reply):
    return dict(parse_qsl(reply.text, keep_blank_values=True))


def verdict(reply):
    """Such as "200" or "401 token_used"."""
    return f"{reply.status_code} {fields(reply).get('oauth_problem', '')}".strip()


def send(prepared):
    with requests.Session() as session:
        return session.send(prepared, timeout=30)


def at_once(prepared):
    """Sends the requests in parallel, and counts their verdicts."""
    with ThreadPoolExecutor(len(prepared)) as pool:
        return Counter(map(verdict, pool.map(send, prepared)))


def who_am_i(handler, request):
    """A backend whose session cookie is simply the user's id."""
    if request.target != "/me":
        return handler.reply()
    user = unquote(request.headers.get("Cookie", "").removeprefix("session="))
    return handler.reply(200, json.dumps({"id": user}).encode()) if user else handler.reply(401)


class Provider:
    """One gateway on the embedded store, or two replicas behind a balancer if the site has a Redis."""

    def __init__(self, site, dance=None, **config):
        site.backend.respond = who_am_i
        session = {"url": f"{site.backend.url}/me", "id": "/id", "login_url": "/login"}
        dance = {"scopes": SCOPES, "user": {"session": session}, **(dance or {})}
        dance = {key: value for key, value in dance.items() if value is not None}
        self.gateways = [site.gateway(records=(), dance=dance, **config) for _ in range(2 if site.redis else 1)]
        self.backend, self.admin, self.url = site.backend, self.gateways[0].admin, self.gateways[0].url
        if site.redis:
            site.backends.append(Balancer([gateway.port for gateway in self.gateways]))
            self.url = site.backends[-1].url

    def application(self, **record):
        return Application(self, {"name": "Queue Viewer", "callbacks": [CALLBACK], **record})

    def user(self, name=None):
        return User(self, name or f"user-{secrets.token_hex(4)}")


class Application:
    """A newly registered consumer. A token is the fields of the reply that issued it."""

    def __init__(self, provider, record):
        self.provider, self.key, self.secret = provider, secrets.token_hex(8), secrets.token_hex(16)
        reply = provider.admin("POST", "/v1/consumers", json={"key": self.key, "secret": self.secret, **record})
        assert reply.ok, reply.text

    def sign(self, method, path, token=None, params=None, data=None, **oauth):
        owner = (token["oauth_token"], token["oauth_token_secret"]) if token else ()
        auth = OAuth1(self.key, self.secret, *owner, **oauth)
        return requests.Request(method, self.provider.url + path, params=params, data=data, auth=auth).prepare()

    def call(self, path="/", token=None, method="GET", **options):
        return send(self.sign(method, path, token, **options))

    def ask(self, callback=CALLBACK, **params):
        return self.call("/oauth/request_token", method="POST", params=params, callback_uri=callback)

    def begin(self, callback=CALLBACK, **params):
        reply = self.ask(callback, **params)
        assert reply.ok, reply.text
        return fields(reply)

    def sign_exchange(self, token, verifier):
        return self.sign("POST", "/oauth/access_token", token, verifier=verifier)

    def exchange(self, token, verifier):
        return send(self.sign_exchange(token, verifier))

    def approved(self, user, **params):
        """A request token that the user has allowed, and its verifier."""
        token = self.begin(**params)
        return token, user.open(token["login_url"]).submit(decision="allow").verifier

    def connect(self, user, **params):
        """The whole dance."""
        reply = self.exchange(*self.approved(user, **params))
        assert reply.ok, reply.text
        return fields(reply)


class User:
    def __init__(self, provider, name):
        self.provider, self.id = provider, name
        self.headers = {"Cookie": f"session={quote(name)}"}

    def open(self, url, method="GET", headers=None, **options):
        url, headers = urljoin(self.provider.url, url), {**self.headers, **(headers or {})}
        return Page(self, requests.request(method, url, headers=headers, allow_redirects=False, timeout=30, **options))

    def connections(self):
        return self.open("/oauth/connections")


class Page(HTMLParser):
    def __init__(self, user, reply):
        super().__init__()
        self.user, self.status, self.headers, self.html = user, reply.status_code, reply.headers, reply.text
        self.location = reply.headers.get("Location")
        # Each element's name and attributes, and each form's action and the fields that it would send.
        self.elements, self.forms = [], []
        self._open, self._texts = [], []
        self.feed(self.html)
        self.text = self.text_in("body")
        self.heading = self.text_in("h1")

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.elements.append((tag, attributes))
        self._open.append(tag)
        if tag == "form":
            self.forms.append((attributes["action"], {}))
        elif tag == "input" and (attributes["type"] == "hidden" or "checked" in attributes):
            self.forms[-1][1][attributes["name"]] = attributes["value"]

    def handle_endtag(self, tag):
        while self._open.pop() != tag:
            pass

    def handle_data(self, data):
        self._texts.append((set(self._open), data))

    def text_in(self, tag):
        return " ".join("".join(text for around, text in self._texts if tag in around).split())

    @property
    def verifier(self):
        """From the redirect to the application, or the PIN on the page."""
        return query_of(self.location)["oauth_verifier"] if self.location else self.text_in("code")

    def submit(self, form=0, *, user=None, headers=None, **changes):
        """Posts a form. A field that is changed to None is left out."""
        action, own = self.forms[form]
        return (user or self.user).open(action, "POST", headers, data={**own, **changes})
