import base64

import pytest

from support.authority import Authority


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def stranger(tmp_path):
    """An authority that nobody trusts."""
    return Authority(tmp_path, "stranger")


@pytest.fixture
def secrets():
    """The environment that the shipped configurations expect."""
    return {
        "VALETGATE_ADMIN_TOKEN": "an-admin-token",
        "VALETGATE_ENCRYPTION_KEY": base64.b64encode(bytes(range(32))).decode(),
        "REDIS_PASSWORD": "a-redis-password",
    }
