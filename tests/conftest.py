import time

import pytest

from support.site import Site


@pytest.fixture
def site(tmp_path):
    """A backend and the embedded store."""
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture
def redis_site(site):
    site.use_redis()
    return site


@pytest.fixture(params=["embedded", "redis"])
def each_store(request, site):
    """Runs the test once on each store."""
    if request.param == "redis":
        site.use_redis()
    return site


@pytest.fixture
def away_from_midnight():
    """Quotas follow the UTC calendar, so a test that counts requests must not run across a day's end."""
    if (left := -time.time() % 86_400) < 60:
        time.sleep(left)
