"""Failovers and resharding under traffic, with gateways that are never restarted."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.processes import wait_for
from support.redis_groups import Cluster, Sentinel, ask, await_replication, is_primary
from support.site import CONSUMER
from support.traffic import PATIENT, PUBLIC, Traffic, await_service
from support.usage import charged

SERVED_OR_UNAVAILABLE = {"200", "503 store_unavailable"}


def gateway_for(site, keys, **store):
    return site.gateway(records=[{**CONSUMER, "key": key} for key in keys], public_url=PUBLIC, store=store)


def served_request(gateway, key="key"):
    request = gateway.sign(origin=PUBLIC, key=key)
    assert gateway.send(request).verdict == "200"
    return request


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_sentinel_replaces_a_primary(site, fault):
    group = Sentinel(site)
    gateway = site.gateway(public_url=PUBLIC)
    earlier = served_request(gateway)
    with Traffic([gateway]) as traffic:
        group.fail_over(lambda primary: primary.signal(fault))
        traffic.await_served()
    assert set(traffic.verdicts) == SERVED_OR_UNAVAILABLE
    assert len(site.backend.requests) == 1 + len(traffic.served)
    assert gateway.send(earlier).verdict == "401 nonce_used"
    assert "a Redis primary has changed" in gateway.stderr


def test_a_primary_replaced_by_hand_is_left_while_it_still_takes_writes(site):
    group = Sentinel(site)
    gateway = site.gateway(public_url=PUBLIC, store=PATIENT)
    with Traffic([gateway]) as traffic:
        group.switch_over()
        wait_for(lambda: "a Redis primary has changed" in gateway.stderr, "the gateway to follow")
        traffic.await_served()
    assert set(traffic.verdicts) == {"200"}
    old_usage = group.replica.client.get("vg:{key}:usage")
    new_usage = group.primary.client.get("vg:{key}:usage")
    served_request(gateway)
    assert group.primary.client.get("vg:{key}:usage") not in (old_usage, new_usage)


def test_a_sentinel_that_missed_the_failover_does_not_lead_back_to_the_old_primary(site):
    group = Sentinel(site)
    gateway = site.gateway(public_url=PUBLIC, store=PATIENT)
    outdated, *others = group.sentinels
    group.switch_over()
    wait_for(lambda: "a Redis primary has changed" in gateway.stderr, "the gateway to follow")
    for sentinel in others:
        sentinel.kill()
    ask(outdated, "SENTINEL", "REMOVE", group.NAME)
    ask(outdated, "SENTINEL", "MONITOR", group.NAME, "127.0.0.1", group.replica.port, 2)
    wait_for(lambda: "older than one already seen" in gateway.stderr, "the gateway to hear the outdated Sentinel")
    assert gateway.stderr.count("a Redis primary has changed") == 1


def test_service_goes_on_without_the_sentinels(site):
    group = Sentinel(site)
    group.sentinels[0].kill()
    with group.sentinels[1].frozen():
        gateway = site.gateway(public_url=PUBLIC, store=PATIENT)
        served_request(gateway)
        group.sentinels[2].kill()
        with Traffic([gateway]) as traffic:
            traffic.await_served(200)
    assert set(traffic.verdicts) == {"200"}


def test_a_cluster_replaces_a_killed_primary(site):
    cluster = Cluster(site)
    primary = cluster.primaries[0]
    replica, [key] = cluster.add_replica(primary), cluster.consumers_on(primary)
    gateway = gateway_for(site, [key])
    earlier = served_request(gateway, key)
    with Traffic([gateway], [key]) as traffic:
        cluster.fail_over(primary, replica)
        traffic.await_served()
    assert set(traffic.verdicts) == SERVED_OR_UNAVAILABLE
    assert gateway.send(earlier).verdict == "401 nonce_used"
    assert gateway.cli_json("consumer", "show", key)["key"] == key


def test_a_cluster_failover_by_hand_loses_no_request_and_no_count(site):
    cluster = Cluster(site)
    primary = cluster.primaries[0]
    replica, [key] = cluster.add_replica(primary), cluster.consumers_on(primary)
    gateway = gateway_for(site, [key], **PATIENT)
    with Traffic([gateway], [key]) as traffic:
        traffic.await_served()
        cluster.switch_over(replica)
        await_replication(replica, primary)
        traffic.await_served()
    assert not is_primary(primary)
    assert traffic.verdicts == {"200": charged(gateway, key)}


def test_resharding_loses_no_request_no_nonce_and_no_count(site):
    cluster = Cluster(site)
    source, newcomer = cluster.primaries[0], cluster.add_node()
    keys = cluster.consumers_on(source, 4)
    gateway = gateway_for(site, keys, **PATIENT)
    with Traffic([gateway], keys) as traffic:
        for key, target in zip(keys, [newcomer, cluster.primaries[1], newcomer], strict=False):
            traffic.await_served()
            for _ in cluster.migration(key, source, target):
                redirections = source.client.info("errorstats")
                wait_for(lambda: source.client.info("errorstats") != redirections, "a request to meet the move")  # noqa: B023
        traffic.await_served()
    assert traffic.verdicts == {"200": sum(charged(gateway, key) for key in keys)}
    assert {gateway.send(call.request).verdict for call in traffic.calls[::5]} == {"401 nonce_used"}


def test_a_slot_stuck_in_migration_holds_up_only_its_own_consumers(site):
    cluster = Cluster(site)
    source, target = cluster.primaries[:2]
    moving, neighbour = cluster.consumers_on(source, 2)
    gateway = gateway_for(site, [moving, neighbour], timeout="2s")
    migration = cluster.migration(moving, source, target)
    next(migration)
    with Traffic([gateway], [moving], clients=8) as stuck, Traffic([gateway], [neighbour]) as traffic:
        wait_for(lambda: len(stuck.calls) > 8, "the moving consumer's refusals")
        traffic.await_served(12)
    assert (set(stuck.verdicts), set(traffic.verdicts)) == ({"503 store_unavailable"}, {"200"})
    list(migration)
    await_service(gateway, origin=PUBLIC, key=moving)
    assert charged(gateway, moving) == 1


def test_a_frozen_shard_does_not_hold_up_the_others(site):
    cluster = Cluster(site)
    keys = [cluster.consumers_on(primary)[0] for primary in cluster.primaries]
    gateway = site.gateway(records=[{**CONSUMER, "key": key} for key in keys], workers=1, store={"timeout": "60s"})
    with ThreadPoolExecutor() as pool:
        assert {gateway.call(key=key).verdict for key in keys} == {"200"}
        with cluster.primaries[0].frozen():
            held_up = pool.submit(gateway.call, key=keys[0])
            assert {gateway.call(key=key).verdict for key in keys[1:] * 20} == {"200"}
            assert not held_up.done()
        assert held_up.result().verdict == "200"


def test_readiness_names_a_lost_shard_and_stays_green_for_the_others(site):
    cluster = Cluster(site)
    gateway = site.gateway()
    cluster.primaries[1].kill()
    readiness = gateway.admin("GET", "/readyz")
    assert readiness.status_code == 200
    assert readiness.text.startswith("degraded")
    assert str(cluster.primaries[1].port) in readiness.text
    assert gateway.metric("valetgate_store_up") == 0


def test_a_cluster_node_given_as_a_single_server_is_named_as_the_mistake(site):
    cluster = Cluster(site)
    stranger = next(node for node in cluster.primaries if node is not cluster.first_home("key"))
    site.store = {"url": stranger.url}
    assert "use `store.cluster`" in site.configure().cli("consumer", "add", "App", "--key", "key", status=1).stderr
