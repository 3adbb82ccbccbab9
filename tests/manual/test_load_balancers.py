"""The guide's configurations for nginx and HAProxy, with only their addresses and files changed."""

import http.client
import time

import pytest

from support import client
from support.authority import Authority
from support.manual import code_blocks, page
from support.processes import free_port
from support.web_servers import Server, nginx_command, system_command

CONFIGURATIONS = dict(code_blocks(page("load-balancer.md")))
PUBLIC = "https://api.example.com"


class Balancer(Server):
    def __init__(self, folder, kind, gateways):
        self.port, self.ca = free_port(), Authority(folder)
        identity = self.ca.issue("api")
        (folder / "api.pem").write_text(identity.cert.read_text() + identity.key.read_text())

        text = CONFIGURATIONS[kind].replace("/etc/tls", str(folder))
        text = text.replace(" :443", " 443").replace(" 443", f" 127.0.0.1:{self.port}")
        for address, gateway in zip(("10.0.0.11", "10.0.0.12"), gateways, strict=True):
            text = text.replace(f"{address}:8080", f"127.0.0.1:{gateway.port}")
            text = text.replace("port 9090", f"port {gateway.admin_port}", 1)

        if kind == "nginx":
            # So that the test need not wait a minute for a timeout.
            command = nginx_command(folder, self.port, f"proxy_read_timeout 2s; {text}")
        else:
            (folder / "haproxy.cfg").write_text(text.replace("timeout server 70s", "timeout server 2s"))
            command = [system_command("haproxy"), "-db", "-f", "haproxy.cfg"]
        super().__init__(kind, command, folder)

    def call(self, target="/", **options):
        with self.ca.client_context().wrap_socket(client.connect(self.port), server_hostname="127.0.0.1") as connection:
            connection.sendall(client.sign(PUBLIC, "GET", target, **options).encode("api.example.com"))
            return client.read_reply(connection)


@pytest.fixture(params=["nginx", "haproxy"])
def balancer(request, redis_site):
    """The gateways have no `public_url`, so that a signature verifies only if the balancer's headers are right."""
    gateways = [redis_site.gateway(trusted_proxies=["127.0.0.1"]) for _ in range(2)]
    balancer = redis_site.start(Balancer(redis_site.folder, request.param, gateways))
    balancer.gateways = gateways
    return balancer


def test_an_odd_target_arrives_as_it_was_signed_and_no_forwarding_header_can_be_forged(balancer, site):
    target = "/sku%2f1//%7Ea?q=a+b&flag"
    forged = {"For": "203.0.113.9", "Proto": "http", "Host": "elsewhere.example", "Port": "1"}
    headers = {f"X-Forwarded-{name}": value for name, value in forged.items()} | {"X-Request-Id": "forged"}
    assert balancer.call(target, headers=headers).verdict == "200"
    arrived = site.backend.last
    assert (arrived.target, arrived.headers["X-Forwarded-For"]) == (target, "127.0.0.1, 127.0.0.1")
    assert arrived.headers["X-Request-Id"] != "forged"


def test_a_request_that_times_out_is_not_sent_again(balancer, site):
    def too_late(handler, _):
        time.sleep(4)
        handler.close_connection = True

    site.backend.respond = too_late
    assert balancer.call().status == http.client.GATEWAY_TIMEOUT
    assert sum(gateway.metric("valetgate_refusals_total") for gateway in balancer.gateways) == 0


def test_a_replica_that_has_stopped_is_passed_over(balancer):
    assert [balancer.call().verdict for _ in range(4)] == ["200"] * 4
    assert balancer.gateways[0].terminate() == 0
    assert [balancer.call().verdict for _ in range(4)] == ["200"] * 4
