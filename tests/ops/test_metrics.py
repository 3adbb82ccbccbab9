"""What /metrics says."""

import re

from support import client
from support.gateway import ROOT
from support.processes import free_port, wait_for
from support.tools import tool
from support.trouble import Troubled


def series(gateway):
    return set(re.findall(r"^(\w+(?:\{.*\})?) \S+$", gateway.admin("GET", "/metrics").text, re.MULTILINE))


def test_promtool_accepts_the_metrics_and_the_manual_lists_exactly_those(site, ca):
    troubled = Troubled(site, ca)
    troubled.send_a_round()
    text = troubled.gateway.admin("GET", "/metrics").text
    assert tool("promtool", "check", "metrics", stdin=text) == ""
    exported = dict(re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE))
    assert dict(re.findall(r"^\| `(\w+)` \| (counter|gauge|histogram) ", manual(), re.MULTILINE)) == exported
    declared = re.findall(r'"(valetgate_\w+)"', (ROOT / "src/telemetry/metrics.rs").read_text())
    assert set(declared) <= set(exported)


def manual():
    return (ROOT / "docs/3-reference/metrics.md").read_text()


def test_each_request_is_counted_once_by_route_and_outcome(each_store):
    routes = [{"path": "/dead", "upstream": f"http://127.0.0.1:{free_port()}"}, {"path": "/api", "name": "api"}]
    gateway = each_store.gateway(routes=routes, plans={"default": {"rate": "3/hour"}})
    for target in ("/api", "/api", "/dead", "/api", "/nowhere"):
        gateway.call("GET", target)
    gateway.call("GET", "/api", secret="wrong")
    for name, labels, expected in [
        ("requests_total", {}, 6),
        ("requests_total", {"route": "api", "outcome": "forwarded"}, 2),
        ("requests_total", {"route": "api", "outcome": "limited"}, 1),
        ("requests_total", {"route": "api", "outcome": "refused"}, 1),
        ("requests_total", {"route": "/dead", "outcome": "upstream_error"}, 1),
        ("requests_total", {"route": "(none)", "outcome": "refused"}, 1),
        ("refusals_total", {"route": "api", "problem": "signature_invalid", "enforced": "true"}, 1),
        ("upstream_responses_total", {"route": "api", "class": "2xx"}, 2),
        ("consumer_requests_total", {"consumer": "key"}, 4),
        ("consumer_requests_total", {"consumer": "key", "outcome": "limited"}, 1),
        ("gateway_duration_seconds_count", {}, 6),
        ("upstream_duration_seconds_count", {}, 3),
        ("store_duration_seconds_count", {"operation": "admit"}, 4),
        ("cached_callers", {}, 1),
    ]:
        assert gateway.metric(f"valetgate_{name}", **labels) == expected, (name, labels)


def test_the_gauges_follow_the_process(site):
    gateway = site.gateway()
    assert gateway.metric("process_resident_memory_bytes") > 1e6
    with client.connect(gateway.port), client.connect(gateway.port):
        wait_for(lambda: gateway.metric("valetgate_connections") == 2, "the connections to be counted")
    wait_for(lambda: gateway.metric("valetgate_connections") == 0, "the connections to be gone")
    assert not any("certificate" in name for name in series(gateway))


def test_consumers_past_the_cap_share_one_series(site):
    keys = ['quo"te\\', "b", "c", "d", "e"]
    gateway = site.gateway(records=[{"key": key, "secret": "secret"} for key in keys], metrics={"max_consumers": 2})
    for key in keys * 2:
        assert gateway.call(key=key).status == 200
    text = gateway.admin("GET", "/metrics").text
    counts = dict(re.findall(r'consumer="(.*)",outcome="admitted"\} (\d+)', text))
    assert counts == {r"quo\"te\\": "2", "b": "2", "(other)": "6"}
    tool("promtool", "check", "metrics", stdin=text)


def test_a_client_cannot_mint_a_label(site):
    records = [{"key": f"known-{number}", "secret": "secret"} for number in range(10)]
    gateway = site.gateway(records=records, routes=[{"path": "/api/*"}, {"path": "/open", "auth": "none"}])

    def misbehave(n):
        gateway.call("GET", f"/api/{n}", key=f"unknown-{n}")
        gateway.call("GET", f"/api/{n}", key=f"known-{n}", secret="wrong")
        gateway.call("GET", f"/api/{n}", key=f"known-{n}", token=f"token-{n}")
        gateway.send(client.Request(f"METHOD{n}", f"/open/{n}", {"Host": f"host-{n}"}))
        gateway.send(client.Request("GET", f"/nowhere-{n}"))

    misbehave(0)
    before = series(gateway)
    for number in range(1, 10):
        misbehave(number)
    assert series(gateway) == before
    assert not any("consumer=" in name for name in before)
