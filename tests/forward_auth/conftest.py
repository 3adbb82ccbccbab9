import pytest
import yaml

from support.gateway import Gateway
from support.ingresses import SHIPPED
from support.site import CONSUMER, TOKEN


@pytest.fixture
def deciding(site):
    """Starts a gateway on the shipped valetgate.yaml, with `routes` before its own."""

    def start(kind, routes=(), **changes):
        config = yaml.safe_load((SHIPPED / "valetgate.yaml").read_text())
        [listener] = config.pop("listen")
        config["routes"][:0] = routes
        gateway = Gateway(site.folder, {**config, "store": site.store, "plans": {"default": {}}, **changes})
        gateway.write_config(listen=[{**listener, "address": f"127.0.0.1:{gateway.port}", "forward_auth": kind}])
        gateway.load({**CONSUMER, "metadata": {"tenant": "north"}}, TOKEN)
        return site.start(gateway)

    return start
