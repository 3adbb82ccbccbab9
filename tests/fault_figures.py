"""Measures the times and costs that docs/2-guides/redis.md and docs/4-reasons/security.md give. It asserts no speed."""

import argparse
import contextlib
import os
import random
import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import outages
from support.large import echo_gibibyte, largest_forgery
from support.redis_groups import Cluster, Sentinel
from support.site import Site
from support.traffic import PUBLIC, Traffic, await_service
from support.usage import MIB, charged, cpu_seconds, peak_memory

REPEATS = 5


@contextlib.contextmanager
def new_site():
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder))) as site:
        yield site


def timed(action, *arguments, **options):
    started = time.monotonic()
    action(*arguments, **options)
    return time.monotonic() - started


def outage_times():
    for outage in outages.ALL:
        with new_site() as site:
            redis, gateway = site.use_redis(), site.gateway()
            refusals, recoveries = [], []
            await_service(gateway)
            for _ in range(REPEATS):
                with outage(redis):
                    end = time.monotonic() + 3
                    while time.monotonic() < end:
                        refusals.append(timed(gateway.call))
                        time.sleep(0.05)
                recoveries.append(timed(await_service, gateway))
            print(f"{outage.__name__}: slowest 503 {max(refusals):.3f} s, slowest recovery {max(recoveries):.3f} s")


def failover_times():
    def sentinel(site):
        group = Sentinel(site)
        return lambda: group.fail_over(lambda primary: primary.kill())

    def cluster(site):
        group = Cluster(site)
        primary = group.first_home("key")
        replica = group.add_replica(primary)
        return lambda: group.fail_over(primary, replica)

    for prepare in (sentinel, cluster):
        recoveries = []
        for _ in range(REPEATS):
            with new_site() as site:
                fail_over, gateway = prepare(site), site.gateway(public_url=PUBLIC)
                with Traffic([gateway]):
                    fail_over()
                    recoveries.append(timed(await_service, gateway, origin=PUBLIC))
        print(f"{prepare.__name__}: served again at most {max(recoveries):.3f} s after the promotion")


def crash_losses():
    with new_site() as site:
        gateway, losses = site.gateway(public_url=PUBLIC), []
        for _ in range(4 * REPEATS):
            before = charged(gateway)
            with Traffic([gateway]) as traffic:
                time.sleep(1 + random.random())
                gateway.kill()
            lost = traffic.served[charged(gateway.start()) - before :]
            losses.append(lost[-1].answered_at - lost[0].answered_at if lost else 0)
        print(f"kill -9: the counters lost at most {max(losses):.3f} s of requests")


def parameter_costs():
    with new_site() as site:
        gateway = site.gateway()
        for secret, status in [("secret", 200), ("wrong", 401)]:
            for count in (99, 999, 9990):
                body = "&".join(f"{os.urandom(4).hex()}={os.urandom(8).hex()}" for _ in range(count))
                requests = [gateway.sign("POST", body=body, secret=secret) for _ in range(40)]
                before = cpu_seconds(gateway)
                assert {gateway.send(request).status for request in requests} == {status}
                print(f"{status}, {count} parameters: {(cpu_seconds(gateway) - before) / 40 * 1000:.2f} ms of CPU")


def forgery_flood():
    with new_site() as site, ThreadPoolExecutor(8) as pool:
        gateway, waits = site.gateway(public_url=PUBLIC), []
        forged, before = largest_forgery(), cpu_seconds(gateway)
        flood = [pool.submit(gateway.send, forged) for _ in range(200)]
        while not flood[-1].done():
            waits.append(timed(await_service, gateway, origin=PUBLIC))
        assert {sent.result().status for sent in flood} == {401}
        print(f"largest forgery: {(cpu_seconds(gateway) - before) / len(flood) * 1000:.0f} ms of CPU each")
        print(f"others meanwhile: slowest {max(waits):.3f} s")
        print(f"peak memory: {peak_memory(gateway) / MIB:.0f} MiB")


def streaming_memory():
    with new_site() as site, socket.create_server(("127.0.0.1", 0)) as listener:
        gateway = site.gateway(routes=[{"path": "/", "upstream": f"http://127.0.0.1:{listener.getsockname()[1]}"}])
        before = peak_memory(gateway)
        echo_gibibyte(gateway, listener)
        print(f"1 GiB up and down: peak memory from {before / MIB:.0f} to {peak_memory(gateway) / MIB:.0f} MiB")


if __name__ == "__main__":
    measurements = (outage_times, failover_times, crash_losses, parameter_costs, forgery_flood, streaming_memory)
    by_name = {measure.__name__: measure for measure in measurements}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=by_name)
    only = parser.parse_args().only
    for measure in [by_name[only]] if only else measurements:
        measure()
