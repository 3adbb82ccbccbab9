"""The portal's page that explains a refused request."""

from urllib.parse import unquote

import requests

from support.dance import verdict
from support.portal import PORTAL, register


def as_curl(request, query=""):
    return f"curl '{request.url}{query}' \\\r\n  -H 'Authorization: {request.headers['Authorization'].decode()}'"


def diagnose(developer, text, **fields):
    return developer.open(f"{PORTAL}/explain").submit(request=text, **fields)


def test_it_names_the_mistake_and_shows_no_secret_and_no_operators_command(app, developer):
    page = diagnose(developer, as_curl(app.sign("/films"), "?q=1"))
    assert "Verdict: refused, 401 signature_invalid." in page.text
    assert "The query was left out of the signature." in page.text
    assert app.secret not in page.html
    assert "valetgate" not in page.text


def test_it_does_not_show_the_signature_that_was_expected(app, developer):
    fixed = {"nonce": "n1", "timestamp": "1700000000"}
    expected = app.sign(**fixed).headers["Authorization"].decode().partition('oauth_signature="')[2].rstrip('"')
    page = diagnose(developer, as_curl(app.sign(secret="wrong", **fixed)))
    assert "signature_invalid" in page.text
    assert expected not in page.text
    assert unquote(expected) not in page.text


def test_a_good_request_is_accepted_and_spends_nothing(app, developer):
    request = app.sign("/films")
    assert "Verdict: accepted" in diagnose(developer, as_curl(request)).text
    with requests.Session() as session:
        assert verdict(session.send(request, timeout=30)) == "200"


def test_it_tells_nothing_of_anothers_application(app, provider):
    stranger = provider.user()
    register(stranger, "Own")
    unknown = as_curl(app.sign()).replace(app.key, "missing")
    for text in (as_curl(app.sign()), as_curl(app.sign(secret="wrong")), unknown):
        page = diagnose(stranger, text)
        assert "is not the key of one of your applications" in page.text
        assert "Watchlist" not in page.text
        assert "Signature" not in page.text_in("dt")


def test_it_tells_nothing_of_another_applications_token(app, provider, developer):
    other = provider.application()
    token = other.connect(provider.user("hidden-user"))
    pages = [diagnose(developer, as_curl(app.sign(token=(name, "x")))) for name in (token["oauth_token"], "missing")]
    assert "token_rejected" in pages[0].text
    assert "hidden-user" not in pages[0].text
    assert pages[0].text_in("dt") == pages[1].text_in("dt")


def test_it_does_not_name_a_tokens_user_to_someone_without_its_secret(provider, developer):
    app = register(developer)
    token = provider.admin("POST", "/v1/tokens", json={"consumer": app.key, "user": "hidden-user"}).json()["token"]
    assert "hidden-user" not in diagnose(developer, as_curl(app.sign(token=(token, "guess")))).text


def test_text_that_is_no_request_comes_back_with_the_cause(developer):
    page = diagnose(developer, "</textarea><script>x</script>")
    assert (page.status, page.html.count('class="mistake"')) == (400, 1)
    assert page.text_in("textarea") == "</textarea><script>x</script>"
