"""Compares valetgate with plain nginx, HAProxy and nginx with a Lua verifier. Run it through benches/run."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

import machine
import memory
import report
from contenders import EMBEDDED, HAPROXY, HERE, LOGGING, LUA, MILLION, NGINX, REDIS, Rig
from report import Results, Sample
from traffic import WORKLOADS, Requests, Workload

CONTENDERS = {"nginx": NGINX, "haproxy": HAPROXY, "lua": LUA, "embedded": EMBEDDED, "redis": REDIS}
# These answer one question each, and run under one workload.
EXTRAS = {"log": ("hot", LOGGING), "million": ("many", MILLION)}
# Below saturation for every contender.
LATENCY_RATE = 5000
LATENCY_SECONDS = 2


def measure(rig: Rig, contender: str, requests: Requests, seconds: int) -> Sample:
    redis, workload = rig.redis_of(contender), requests.workload
    status = 401 if workload.forged and contender not in (NGINX, HAPROXY) else 200
    requests.used = 0
    with rig.proxy(contender, workload.tls) as proxy:

        def spent() -> tuple[float, float]:
            return proxy.cpu_microseconds(), redis.server.cpu_microseconds() if redis else 0

        # The others have no cache to fill.
        requests.warm_up(proxy.port, status, every_token=contender not in (NGINX, HAPROXY, LUA))
        paced = requests.send(proxy.port, LATENCY_SECONDS, status, LATENCY_RATE)
        before, flat, after = spent(), requests.send(proxy.port, seconds, status), spent()
        megabytes = proxy.megabytes("VmHWM")
    cpu, redis_cpu = ((end - start) / flat.requests for start, end in zip(before, after, strict=True))
    nonce_bytes = redis.forget_nonces() if redis else None
    return Sample(flat.requests / flat.seconds, cpu, redis_cpu, paced.p50, paced.p99, megabytes, nonce_bytes)


def contenders_of(workload: Workload, chosen: list[str]) -> list[str]:
    extras = [name for key, (only, name) in EXTRAS.items() if key in chosen and only == workload.name]
    return [name for key, name in CONTENDERS.items() if key in chosen] + extras


def compare(rig: Rig, options: argparse.Namespace) -> Results:
    workloads = [workload for workload in WORKLOADS if workload.name in options.workloads]
    results: Results = {(load.name, name): [] for load in workloads for name in contenders_of(load, options.contenders)}
    # Filled now, so that no signed request grows old while a store is being loaded.
    for _, contender in results:
        rig.redis_of(contender)
    for round_number in range(options.rounds):
        for workload in workloads:
            # Refusing is much quicker than forwarding.
            flat_out = options.seconds * options.peak_rate * (2 if workload.forged else 1)
            count = workload.tokens + 10_000 + LATENCY_SECONDS * LATENCY_RATE + flat_out
            requests = Requests(rig.folder / "requests", workload, count)
            order = contenders_of(workload, options.contenders)
            for contender in order[:: -1 if round_number % 2 else 1]:
                sample = measure(rig, contender, requests, options.seconds)
                results[workload.name, contender].append(sample)
                figures = f"{sample.per_second:,.0f}/s, {sample.cpu:.1f} + {sample.redis_cpu:.1f} µs"
                print(f"round {round_number + 1}, {workload.name}, {contender}: {figures}", file=sys.stderr)
    return results


def main() -> None:
    parser = argparse.ArgumentParser("benches/run", description=__doc__)
    workloads, contenders = [workload.name for workload in WORKLOADS], [*CONTENDERS, *EXTRAS]
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of full load, for each contender in each round")
    parser.add_argument("--workloads", nargs="*", choices=workloads, default=workloads)
    parser.add_argument("--contenders", nargs="+", choices=contenders, default=contenders)
    parser.add_argument("--peak-rate", type=int, default=150_000, help="requests signed for each second of load")
    parser.add_argument("--minutes", type=int, default=10, help="of the long load on each store; 0 leaves it out")
    parser.add_argument("--long-rate", type=int, default=5000, help="requests a second of the long load")
    parser.add_argument("--keep-awake", action="store_true", help="let no core halt; steadier on a virtual machine")
    options = parser.parse_args()

    print(f"{machine.describe()}\n")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        rig = Rig(Path(folder), stack)
        if options.keep_awake:
            stack.enter_context(machine.cores_kept_awake())
        before = machine.ticks()
        if results := compare(rig, options):
            worked, stolen = (end - start for start, end in zip(before, machine.ticks(), strict=True))
            print(f"The hypervisor took {stolen / (worked + stolen):.0%} of the CPU time that was asked for.\n")
            (chart := HERE.parent / "target/performance.svg").write_text(report.chart(results))
            print(f"{report.targets(results)}\n\n{report.table(results)}\n\nThe chart is in {chart}.\n", flush=True)
        print(f"With {memory.IDLE_CONNECTIONS:,} idle connections: {memory.with_idle_connections(rig):.0f} MB")
        for store in ("redis", "embedded"):
            if options.minutes and store in options.contenders:
                megabytes, rate = memory.under_long_load(rig, CONTENDERS[store], options.minutes, options.long_rate)
                figures = " ".join(f"{figure:.0f}" for figure in megabytes)
                print(f"{CONTENDERS[store]}, MB after each minute at {rate:,.0f} requests/s: {figures}", flush=True)


if __name__ == "__main__":
    main()
