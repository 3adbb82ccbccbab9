"""/healthz and /readyz."""

import signal

from support import client
from support.processes import wait_for


def probes(gateway):
    return tuple(gateway.admin("GET", path).status_code for path in ("/healthz", "/readyz"))


def test_a_gateway_is_ready_whatever_its_backend_does(each_store):
    gateway = each_store.gateway(records=())
    each_store.backend.stop()
    assert probes(gateway) == (200, 200)
    assert gateway.metric("valetgate_store_up") == 1


def test_the_public_port_has_no_probes_or_metrics(site):
    gateway = site.gateway()
    for path in ("/healthz", "/readyz", "/metrics", "/v1/consumers"):
        assert gateway.send(client.Request("GET", path)).verdict == "401 parameter_absent"


def test_it_starts_without_redis_and_is_ready_once_redis_is(redis_site):
    redis_site.redis.kill()
    gateway = redis_site.gateway(records=())
    assert probes(gateway) == (200, 503)
    assert f"Redis at 127.0.0.1:{redis_site.redis.port}" in gateway.admin("GET", "/readyz").text
    redis_site.redis.start()
    wait_for(lambda: probes(gateway) == (200, 200), "readiness")


def test_a_redis_that_hangs_fails_readiness_but_not_liveness_or_a_scrape(redis_site):
    gateway = redis_site.gateway()
    with redis_site.redis.frozen():
        assert probes(gateway) == (200, 503)
        assert "\nvaletgate_store_up 0\n" in gateway.admin("GET", "/metrics").text
    wait_for(lambda: probes(gateway) == (200, 200), "readiness")


def test_a_full_redis_is_not_ready(redis_site):
    gateway = redis_site.gateway()
    redis_site.redis.client.config_set("maxmemory", 1)
    assert probes(gateway) == (200, 503)
    assert "OOM" in gateway.admin("GET", "/readyz").text


def test_with_on_outage_local_only_a_gateway_that_knows_some_consumer_stays_ready(redis_site):
    warm, cold = (redis_site.gateway(store={"on_outage": "local"}) for _ in range(2))
    assert warm.call().status == 200
    redis_site.redis.kill()
    assert (probes(warm), probes(cold)) == ((200, 200), (200, 503))
    assert warm.admin("GET", "/readyz").text.startswith("degraded")


def test_during_the_shutdown_delay_it_is_not_ready_and_still_serves(site):
    gateway = site.gateway(shutdown={"delay": "2m"})
    gateway.signal(signal.SIGTERM)
    wait_for(lambda: probes(gateway) == (200, 503), "readiness to fail")
    assert gateway.call().status == 200
    wait_for(lambda: gateway.call().headers["Connection"] == "close", "replies to close their connections")
