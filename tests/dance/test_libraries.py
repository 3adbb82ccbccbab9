"""Unmodified client libraries go through the web flow and the PIN flow."""

import json
import subprocess

import pytest
from requests_oauthlib import OAuth1Session

from support.dance import CALLBACK
from support.gateway import ROOT

each_flow = pytest.mark.parametrize("callback", [f"{CALLBACK}?state=a&b=c", "oob"], ids=["web", "pin"])


def identity(request):
    return [request.headers[name] for name in ("X-Consumer-Key", "X-User-Id", "X-OAuth-Scopes")]


@each_flow
@pytest.mark.parametrize("signature_type", ["AUTH_HEADER", "QUERY"])
def test_requests_oauthlib_gets_a_token_and_calls_the_api(provider, app, user, callback, signature_type):
    with OAuth1Session(app.key, app.secret, callback_uri=callback, signature_type=signature_type) as session:
        session.headers["Connection"] = "close"
        session.fetch_request_token(f"{provider.url}/oauth/request_token?scope=read,write")
        answer = user.open(session.authorization_url(f"{provider.url}/oauth/authorize")).submit(decision="allow")
        if callback != "oob":
            session.parse_authorization_response(answer.location)
        pin = answer.verifier if callback == "oob" else None
        assert session.fetch_access_token(f"{provider.url}/oauth/access_token", pin)["user_id"] == user.id
        assert session.get(f"{provider.url}/users/{user.id}").text == "ok"
    assert identity(provider.backend.last) == [app.key, user.id, "read write"]


@each_flow
def test_nodes_oauth_gets_a_token_and_calls_the_api(provider, app, user, callback):
    command = ["node", ROOT / "tests/node/dance.js", provider.url, app.key, app.secret, callback]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node:
        answer = user.open(node.stdout.readline().strip()).submit(decision="allow")
        outcome, _ = node.communicate(f"{answer.verifier}\n", timeout=60)
    assert json.loads(outcome) == {"user": user.id, "scope": "read write", "body": "ok"}
    assert identity(provider.backend.last) == [app.key, user.id, "read write"]
