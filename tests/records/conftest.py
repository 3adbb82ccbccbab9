import pytest


@pytest.fixture
def idle(each_store):
    """A gateway that is configured but not running, for its commands."""
    return each_store.configure(plans={"default": {}, "partner": {"rate": "200/second"}})


@pytest.fixture
def gateway(each_store):
    """A running gateway with the consumer `key` and alice's `token`."""
    return each_store.gateway()
