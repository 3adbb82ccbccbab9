"""A developer at the portal, and an operator at the console, each at a browser with no script."""

import html
import json
import re
from urllib.parse import quote

import requests
from requests_oauthlib import OAuth1

from support.dance import Page, User, send, verdict
from support.gateway import ADMIN_TOKEN
from support.processes import wait_for

PORTAL = "/developers"


def text_of(page, element_id):
    """The text of an element that has no children."""
    return html.unescape(re.search(rf'id="{element_id}">([^<]*)<', page.html)[1])


def form_at(page, ending):
    """The number of the first form whose action ends so."""
    return next(number for number, (action, _) in enumerate(page.forms) if action.endswith(ending))


def audit_lines(provider, consumer, last_action):
    """The audit lines about a consumer, from all replicas, once the one that is named has been written."""

    def lines():
        log = [json.loads(line) for gateway in provider.gateways for line in gateway.stderr.splitlines()]
        own = [line for line in log if line["target"] == "audit" and line.get("consumer") == consumer]
        return own if any(line["action"] == last_action for line in own) else None

    return sorted(wait_for(lines, "the audit log"), key=lambda line: line["timestamp"])


class Registered:
    """An application, known by the page that showed its secret."""

    def __init__(self, developer, page):
        assert page.status == 200, page.text
        self.developer, self.provider, self.first_page = developer, developer.provider, page
        self.key, self.secret = text_of(page, "consumer-key"), text_of(page, "consumer-secret")
        self.url = f"{PORTAL}/applications/{self.key}"

    def open(self, page=""):
        return self.developer.open(self.url + page)

    def post_credentials(self, action, **fields):
        page = self.open("/credentials")
        return page.submit(form_at(page, action), **fields)

    def sign(self, path="/", token=(), secret=None, **oauth):
        auth = OAuth1(self.key, secret or self.secret, *token, **oauth)
        return requests.Request("GET", self.provider.url + path, auth=auth).prepare()

    def call(self, *arguments, **options):
        return verdict(send(self.sign(*arguments, **options)))

    def record(self):
        return self.provider.admin("GET", f"/v1/consumers/{self.key}").json()

    def change(self, **fields):
        """As the operator."""
        assert self.provider.admin("PATCH", f"/v1/consumers/{self.key}", json=fields).ok


def register(developer, name="Watchlist", **fields):
    return Registered(developer, developer.open(f"{PORTAL}/new").submit(name=name, **fields))


class Operator(User):
    """Signed in with the console's own form."""

    def __init__(self, gateway, token=ADMIN_TOKEN):
        self.url, self.headers = gateway.admin_url, {}
        answer = self.open("/console").submit(token=token)
        assert (answer.status, answer.location) == (303, "/console")
        self.cookie = answer.headers["Set-Cookie"]
        self.headers = {"Cookie": self.cookie.partition(";")[0]}

    def open(self, url, method="GET", headers=None, **options):
        headers = {**self.headers, **(headers or {})}
        reply = requests.request(method, self.url + url, headers=headers, allow_redirects=False, timeout=30, **options)
        return Page(self, reply)

    def consumer(self, key):
        return self.open(f"/console/consumers/{quote(key, safe='')}")

    def change(self, key, change, **fields):
        return self.consumer(key).submit(-1, change=change, **fields)

    def find(self, **query):
        """The keys on one page of the list, and that page."""
        page = self.open("/console/consumers", params=query)
        return [html.unescape(key) for key in re.findall(r"<small><code>([^<]*)<", page.html)], page
