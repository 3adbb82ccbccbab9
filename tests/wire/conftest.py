import pytest

from support.wire_site import WireSite


@pytest.fixture(scope="session")
def wire(tmp_path_factory):
    site = WireSite(tmp_path_factory.mktemp("wire"))
    yield site
    site.close()
