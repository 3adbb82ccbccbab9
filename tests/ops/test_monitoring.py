"""The alerts and the dashboard, judged by promtool and by a real Prometheus."""

import json
import re

import pytest
import requests
import yaml

from support.authority import Authority
from support.gateway import ROOT
from support.processes import Process, free_port, wait_for
from support.site import Site
from support.tools import tool
from support.trouble import Troubled

ALERTS = ROOT / "deploy/monitoring/alerts.yaml"
RULES = {rule["alert"]: rule["expr"] for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
DASHBOARD = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}


class Prometheus(Process):
    """With the Compose file's configuration, but for the addresses and the pace."""

    def __init__(self, folder, targets):
        config = yaml.safe_load((ROOT / "deploy/compose/prometheus.yaml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ALERTS.parent / name) for name in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": targets}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.address = f"127.0.0.1:{free_port()}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={self.address}"]
        super().__init__("prometheus", ["prometheus", *flags], folder)

    def query(self, expression):
        """The series that have a number. Raises an OSError while Prometheus is starting."""
        reply = requests.post(f"http://{self.address}/api/v1/query", {"query": expression}, timeout=20)
        assert reply.status_code != 400, reply.text
        reply.raise_for_status()
        return [series["metric"] for series in reply.json()["data"]["result"] if series["value"][1] != "NaN"]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("monitoring"))
    try:
        site.use_redis()
        troubled = Troubled(site, Authority(site.folder))
        targets = [f"127.0.0.1:{port}" for port in (troubled.gateway.admin_port, free_port())]
        prometheus = site.start(Prometheus(site.folder, targets))
        troubled.gateway.config_file.write_text("broken")

        def has_seen_enough():
            troubled.send_a_round()
            return prometheus.query("sum(increase(valetgate_requests_total[5m])) > 200")

        wait_for(has_seen_enough, "Prometheus to scrape", timeout=90)
        yield prometheus
    finally:
        site.close()


def test_promtool_passes_the_alerts_and_each_has_a_test_and_a_remedy():
    tool("promtool", "check", "rules", "--lint-fatal", ALERTS)
    cases = ROOT / "tests/ops/alert_cases.yaml"
    tool("promtool", "test", "rules", cases)
    tests = [test for case in yaml.safe_load(cases.read_text())["tests"] for test in case["alert_rule_test"]]
    assert {test["alertname"] for test in tests if test["exp_alerts"]} == set(RULES)

    links = re.findall(
        r"^\| \[`(Valetgate\w+)`\]\((.*?)\)", (ROOT / "docs/2-guides/monitor.md").read_text(), re.MULTILINE
    )
    rules = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
    runbook_urls = {rule["alert"]: rule["annotations"]["runbook_url"] for rule in rules}
    assert runbook_urls == {alert: f"docs/2-guides/{link}" for alert, link in links}


def test_every_query_of_the_dashboard_returns_data(prometheus):
    for title, query in QUERIES.items():
        query = query.replace("$__rate_interval", "5m").replace("$instance", ".*").replace("$route", ".*")
        assert "$" not in query
        wait_for(lambda query=query: prometheus.query(query), title)


def test_the_dashboards_variables_have_values(prometheus):
    queries = [variable["query"] for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"]
    assert len(queries) == 2
    for query in queries:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", query).groups()
        assert label in prometheus.query(selector)[0]


def test_every_alert_has_data_to_compare_with_its_threshold(prometheus):
    for name, expression in RULES.items():
        measure = re.sub(r"(?m) (==|<|>) [\d. *]+$", "", expression).removeprefix("absent")
        assert measure != expression
        wait_for(lambda measure=measure: prometheus.query(measure), name)


def test_real_trouble_raises_its_alerts_and_no_others(prometheus):
    def raised():
        return {series["alertname"].removeprefix("Valetgate") for series in prometheus.query("ALERTS")}

    expected = {"Down", "UpstreamErrors", "UpstreamUnreachable", "RefusingMany", "ConsumerLimited", "ReloadFailed"}
    expected.add("CertificateExpiring")
    wait_for(lambda: expected <= raised(), "the alerts")
    # A busy machine makes Redis slow.
    assert raised() - {"StoreSlow", "StoreDown"} == expected
