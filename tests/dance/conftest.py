import pytest

from support.dance import Provider
from support.site import Site

ROUTES = [
    {"path": "/users/{user}", "auth": "user"},
    {"path": "/queue", "methods": ["GET"], "scopes": ["read"]},
    {"path": "/queue", "scopes": ["read", "write"]},
    {"path": "/rest", "scope_parameter": "method"},
    {"path": "/"},
]


@pytest.fixture(scope="module", params=["embedded", "two-replicas"])
def provider(request, tmp_path_factory):
    """Shared by a module's tests, each of which has an application and a user of its own."""
    site = Site(tmp_path_factory.mktemp("provider"))
    try:
        if request.param == "two-replicas":
            site.use_redis()
        yield Provider(site, routes=ROUTES)
    finally:
        site.close()


@pytest.fixture
def app(provider):
    return provider.application()


@pytest.fixture
def user(provider):
    return provider.user()
