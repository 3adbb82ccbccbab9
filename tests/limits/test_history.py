"""The usage history, and when keys were last used."""

import csv
import io
import json
import time
from binascii import crc_hqx
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from support.gateway import run
from support.processes import free_port, wait_for
from support.records import KEY_A
from support.relay import Relay
from support.site import CONSUMER


def day(offset=0):
    return str(datetime.now(UTC).date() + timedelta(days=offset))


def rows(gateway, *flags):
    return gateway.cli_json("usage", *flags)


def row(consumer, admitted, units, limited=0, date=None):
    return {"date": date or day(), "consumer": consumer, "admitted": admitted, "units": units, "limited": limited}


def put_partitions(redis, date, counts):
    """Writes a day's rows as docs/3-reference/storage.md describes them."""
    partitions = {}
    for consumer, numbers in counts.items():
        partitions.setdefault(crc_hqx(consumer.encode(), 0) % 256, {})[consumer] = numbers
    for part, own in partitions.items():
        redis.client.set(f"vg:history:{date}:{part}", "0" * 16 + json.dumps({"format": 1, "record": {"rows": own}}))
    redis.client.zadd("vg:history", {date: 0})


def test_the_rows_equal_what_the_backend_saw_across_replicas_and_a_restart(site, replicas):
    keys = [f"app-{number}" for number in range(7)]
    routes = [
        {"path": "/dear", "cost": 3},
        {"path": "/dead", "upstream": f"http://127.0.0.1:{free_port()}"},
        {"path": "/"},
    ]
    records = [{**CONSUMER, "key": key} for key in keys]
    gateways = replicas(records=records, routes=routes, plans={"default": {"quota": "60/day"}})
    limited = Counter()

    def call(number):
        key, target = keys[number % 7], ["/", "/dear", "/", "/dear", "/dead"][number % 5]
        return key, gateways[number % len(gateways)].call("GET", target, key=key).status

    for numbers in (range(140), range(140, 350)):
        with ThreadPoolExecutor(6) as pool:
            limited.update(key for key, status in pool.map(call, numbers) if status == 429)
        gateways[0].call(key=keys[0], secret="wrong")
        for gateway in gateways:
            assert gateway.terminate() == 0
            gateway.start()

    seen = Counter((request.headers["X-Consumer-Key"], request.target) for request in site.backend.requests)
    expected = [
        row(key, seen[key, "/"] + seen[key, "/dear"], seen[key, "/"] + 3 * seen[key, "/dear"], limited[key])
        for key in keys
    ]
    assert limited.total() > 0
    assert rows(gateways[0]) == gateways[-1].admin("GET", "/v1/usage").json()["items"] == expected


def test_a_running_gateway_saves_by_itself_and_tells_when_each_secret_was_last_used(replicas):
    gateways = replicas()

    def last_uses():
        usage = gateways[0].cli_json("consumer", "usage", "key")
        return usage["last_used_at"], usage["previous_secret_last_used_at"]

    assert last_uses() == (None, None)
    new = gateways[0].cli_json("consumer", "rotate", "key", "--grace", "1h")["secret"]
    assert gateways[-1].call(secret=new).status == 200
    wait_for(lambda: last_uses()[0], "the first use")
    assert (rows(gateways[0]), last_uses()[1]) == ([row("key", 1, 1)], None)

    before = int(time.time())
    assert gateways[-1].call().status == 200
    used = wait_for(lambda: last_uses()[1], "the use of the previous secret")
    assert before <= datetime.fromisoformat(used).timestamp() <= time.time()
    gateways[0].cli("consumer", "rotate", "key", "--grace", "1h")
    assert last_uses() == (used, None)

    gateways[0].cli("consumer", "remove", "key")
    gateways[0].load(CONSUMER)
    assert (last_uses(), rows(gateways[0])) == ((None, None), [row("key", 2, 2)])


@pytest.mark.usefixtures("away_from_midnight")
@pytest.mark.parametrize("after_it_ran", [False, True])
def test_a_save_whose_connection_breaks_is_counted_once(redis_site, after_it_ran):
    redis_site.backends.append(relay := Relay(redis_site.redis.port))
    gateway = redis_site.gateway(store={"url": relay.url})
    assert [gateway.call().status for _ in range(3)] == [200] * 3
    relay.cut_next_script(after_it_ran=after_it_ran)
    assert gateway.terminate() == 0
    assert rows(gateway) == [row("key", 3, 3)]


@pytest.mark.usefixtures("away_from_midnight")
def test_rows_wait_out_an_outage(redis_site):
    gateway, redis = redis_site.gateway(store={"timeout": "300ms"}), redis_site.redis
    wait_for(lambda: gateway.call().status == 200, "a request to be served")
    redis.client.config_set("maxmemory", 1)
    wait_for(lambda: gateway.metric("valetgate_usage_unsaved_rows") == 2, "a save to fail")
    redis.client.config_set("maxmemory", 0)
    wait_for(lambda: gateway.call().status == 200, "a request to be served")
    wait_for(lambda: rows(gateway) == [row("key", 2, 2)], "the rows")
    assert "cannot save the usage history" in gateway.stderr


@pytest.mark.usefixtures("away_from_midnight")
def test_history_is_kept_for_as_long_as_it_says_and_needs_no_encryption_key(redis_site):
    for offset in (-3, -2):
        put_partitions(redis_site.redis, day(offset), {"key": [1, 1, 0]})
    redis_site.redis.client.zadd("vg:history", {day(-4): 0})
    gateway = redis_site.gateway(usage={"history": "2d"}, store={"encryption_keys": [KEY_A]})
    gateway.call()
    gateway.terminate()
    assert [own["date"] for own in rows(gateway)] == [day(-3), day(-2), day()], "a shorter setting hides nothing"
    assert redis_site.redis.client.zscore("vg:history", day(-4)) is None
    (partition,) = redis_site.redis.client.keys(f"vg:history:{day()}:*")
    assert redis_site.redis.client.expiretime(partition) == datetime.fromisoformat(f"{day(3)}T00:00Z").timestamp()
    assert b'"key":[1,1,0]' in redis_site.redis.client.get(partition)


def test_a_history_of_zero_keeps_only_the_last_use(site):
    gateway = site.gateway(usage={"history": "0"})
    gateway.call()
    gateway.terminate()
    assert rows(gateway) == []
    assert gateway.cli_json("consumer", "usage", "key")["last_used_at"]


def test_filters_and_pages_give_each_row_once_and_in_order(redis_site):
    keys, dates = [f"c{number:03}" for number in range(300)], ["2099-01-30", "2099-01-31", "2099-02-02"]
    for date in dates:
        put_partitions(redis_site.redis, date, {key: [number, 2 * number, 1] for number, key in enumerate(keys)})
    gateway = redis_site.gateway()
    everything = [row(key, number, 2 * number, 1, date) for date in dates for number, key in enumerate(keys)]

    def pages(**query):
        page = gateway.admin("GET", "/v1/usage", params=query).json()
        return page["items"] + (pages(**{**query, "cursor": page["next_cursor"]}) if page["next_cursor"] else [])

    assert rows(gateway) == pages(limit=170) == pages(limit=300) == everything
    assert rows(gateway, "--from", dates[1], "--to", "2099-02-01") == pages(**{"from": dates[1], "to": dates[1]})
    assert rows(gateway, "--from", dates[1]) == everything[300:]
    assert rows(gateway, "--consumer", "c007") == pages(consumer="c007", limit=1) == everything[7::300]
    table = gateway.cli("usage", "--consumer", "c007", "--to", dates[0]).stdout
    assert table.split() == ["DATE", "CONSUMER", "ADMITTED", "UNITS", "LIMITED", dates[0], "c007", "7", "14", "1"]
    for query in ({"from": "31.01.2099"}, {"to": "2099-01-31T12:00:00Z"}, {"from": dates[1], "to": dates[0]}):
        assert gateway.admin("GET", "/v1/usage", params=query).status_code == 400


def test_no_key_becomes_a_formula_in_the_csv(redis_site):
    shown = {"=1+1": "'=1+1", "+a": "'+a", "-a": "'-a", "@a": "'@a", 'a,"b"': 'a,"b"', "a;=1": "a;'=1", "é-1": "é-1"}
    put_partitions(redis_site.redis, "2099-01-31", {key: [1, 2, 3] for key in shown})
    idle = redis_site.configure()
    table = list(csv.reader(io.StringIO(idle.cli("usage", "--csv").stdout)))
    assert table[0] == ["date", "consumer", "admitted", "units", "limited"]
    assert table[1:] == [["2099-01-31", shown[key], "1", "2", "3"] for key in sorted(shown)]
    assert idle.cli("usage", "--csv", "--consumer", "nobody").stdout == "date,consumer,admitted,units,limited\n"


def test_a_report_from_a_store_that_does_not_exist_fails(tmp_path):
    assert "there is no store" in run("usage", cwd=tmp_path, status=1).stderr
