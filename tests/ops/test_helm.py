"""The Helm chart: linted and rendered by Helm, and held against the schemas, `check` and the Kustomize folders."""

import base64
import json
import re
import tomllib

import helm_python
import pytest
import yaml

from support.gateway import ROOT, Gateway, run
from support.manifests import CHART, build, render, validate
from support.site import CONSUMER
from support.tools import tool

IMAGE = {"image": {"repository": "valetgate"}}
LEAST = IMAGE | {"upstream": "http://api:3000", "publicUrl": "https://api.example.com"}
BACKEND = {"matchLabels": {"app.kubernetes.io/name": "api"}, "port": 3000}
EDGE = {"ingressNamespaceLabels": {"kubernetes.io/metadata.name": "edge"}, "ingressPodLabels": {"app": "envoy"}}
# What the Kustomize folders have as placeholders.
AS_KUSTOMIZE = LEAST | {
    "trustedProxies": ["10.0.0.0/8", "fd00::/8"],
    "existingSecret": "valetgate",
    "networkPolicy": {"enabled": True, "backend": BACKEND},
    "monitoring": {"operator": True, "dashboard": False},
}
ASKED = IMAGE | {"forwardAuth": "envoy", "trustedProxies": ["10.0.0.0/8"]}
CASES = {
    "least": LEAST,
    "forward-auth": ASKED | {"networkPolicy": {"enabled": True, "backend": BACKEND | EDGE}},
    "both": LEAST | ASKED | {"httpRoute": {"parentRefs": [{"name": "public", "namespace": "edge"}]}},
    "own-redis": LEAST | {"redis": {"bundled": False, "url": "rediss://cache:6380"}, "existingSecret": "mine"},
    "sentinel": LEAST
    | {
        "redis": {"bundled": False, "passwordSecret": "cache"},
        "config": {
            "store": {"sentinel": {"master": "main", "nodes": ["redis://sentinel:26379"]}, "cache_size": 2000000}
        },
    },
    "everything": LEAST
    | {
        "publicUrl": "https://api.example.com:8443/v1",
        "image": {"repository": "example.com/valetgate", "tag": "1.0", "pullSecrets": ["123"]},
        "extraSecrets": ["backend"],
        "redis": {"storageClassName": "fast"},
        "ingress": {"enabled": True, "className": "traefik", "tlsSecret": "tls"},
        "monitoring": {"operator": True, "labels": {"release": "prometheus"}},
        "nodeSelector": {"pool": "edge"},
        "tolerations": [{"key": "edge", "operator": "Exists"}],
        "config": {
            "log": {"access": False},
            "oauth": {"realm": "a: b # {{ c }}"},
            "routes": [{"path": "/health", "auth": "none"}, {"path": "/", "upstream": "http://other"}],
        },
    },
}
each_case = pytest.mark.parametrize("values", CASES.values(), ids=CASES)


def configuration(resources, name="valetgate"):
    return yaml.safe_load(resources["ConfigMap", name]["data"]["valetgate.yaml"])


def mount(resources, folder, name="valetgate"):
    """Writes the files of the pod's volume. A Secret that the chart does not make holds whatever is asked of it."""
    [volume, _] = resources["Deployment", name]["spec"]["template"]["spec"]["volumes"]
    for source in volume["projected"]["sources"]:
        if "configMap" in source:
            files = resources["ConfigMap", source["configMap"]["name"]]["data"]
        elif made := resources.get(("Secret", source["secret"]["name"])):
            files = {
                item["path"]: base64.b64decode(made["data"][item["key"]]).decode() for item in source["secret"]["items"]
            }
        else:
            files = {item["path"]: base64.b64encode(bytes(32)).decode() for item in source["secret"].get("items", [])}
        for file, text in files.items():
            (folder / file).write_text(text)


@each_case
def test_each_rendering_is_linted_valid_and_passes_check(values, tmp_path):
    report = helm_python.lint(CHART, values, strict=True, kube_version="1.30.0")
    assert not report["errors"], report
    resources = render(values, name="shop")
    for resource in resources.values():
        validate(resource)
    mount(resources, tmp_path, "shop-valetgate")
    assert run("check", "-c", tmp_path / "valetgate.yaml", cwd="/").stderr == ""

    config = configuration(resources, "shop-valetgate")
    listeners = [config["listen"]] if isinstance(config["listen"], str) else config["listen"]
    addresses = [item["address"] if isinstance(item, dict) else item for item in listeners]
    [container] = resources["Deployment", "shop-valetgate"]["spec"]["template"]["spec"]["containers"]
    declared = {port["name"]: f"[::]:{port['containerPort']}" for port in container["ports"]}
    assert [
        declared[port["targetPort"]] for port in resources["Service", "shop-valetgate"]["spec"]["ports"]
    ] == addresses


def test_values_reach_the_configuration_as_they_were_given():
    resources = render(CASES["everything"])
    config = configuration(resources)
    assert (config["log"], config["oauth"]) == ({"access": False}, {"realm": "a: b # {{ c }}"})
    assert [route["upstream"] for route in config["routes"]] == ["http://api:3000", "http://other"]
    ingress = resources["Ingress", "valetgate"]["spec"]
    assert (ingress["ingressClassName"], ingress["rules"][0]["host"]) == ("traefik", "api.example.com")


@pytest.mark.parametrize(
    ("values", "error"),
    [
        (IMAGE, "upstream is required"),
        (IMAGE | {"upstream": "http://api"}, "publicUrl is required"),
        (LEAST | {"upstream": "api:3000"}, "upstream"),
        (LEAST | {"publicURL": "https://api.example.com"}, "publicURL"),
        (LEAST | {"image": {}}, "image.repository is required"),
        (IMAGE | {"forwardAuth": "nginx"}, "needs trustedProxies"),
        (ASKED | {"config": {"dance": {"login_url": "https://example.com/"}}}, "config.dance needs an upstream"),
        (LEAST | {"networkPolicy": {"backend": {"matchLabels": {"app": "api"}}}}, "backend.port is required"),
        (ASKED | {"networkPolicy": {"backend": BACKEND}}, "ingressNamespaceLabels is required"),
        (ASKED | {"ingress": {"enabled": True}}, "needs an upstream"),
        (LEAST | {"redis": {"bundled": False}}, "give redis.url"),
        (LEAST | {"redis": {"url": "redis://cache"}}, "redis.bundled=false"),
    ],
)
def test_a_mistake_in_the_values_is_named(values, error):
    with pytest.raises(helm_python.HelmError, match=error):
        render(values)


def test_under_forward_auth_the_backend_admits_the_ingress_and_no_other_client():
    [rule] = render(CASES["forward-auth"])["NetworkPolicy", "valetgate-backend"]["spec"]["ingress"]
    [_gateway, ingress] = rule["from"]
    assert ingress == {
        "namespaceSelector": {"matchLabels": EDGE["ingressNamespaceLabels"]},
        "podSelector": {"matchLabels": EDGE["ingressPodLabels"]},
    }


def comparable(resource):
    """Without what tells one release from another, and one way of noticing a changed configuration from the other."""
    text = re.sub(r"valetgate-[a-z0-9]{10}\b", "valetgate", json.dumps(resource))

    def plain(pairs):
        own = ("app.kubernetes.io/instance", "checksum/config")
        read = {key: yaml.safe_load(value) if key == "valetgate.yaml" else value for key, value in pairs}
        return {key: value for key, value in read.items() if key not in own and value != {}}

    return json.loads(text, object_pairs_hook=plain)


@pytest.mark.parametrize(
    ("base", "exposure"),
    [
        ("ingress", {"ingress": {"enabled": True, "tlsSecret": "valetgate-tls"}}),
        ("gateway-api", {"httpRoute": {"parentRefs": [{"name": "public", "sectionName": "https"}]}}),
    ],
)
def test_the_chart_and_the_kustomize_folders_are_the_same(base, exposure):
    rule = yaml.safe_load(tool(ROOT / "deploy/monitoring/prometheus-rule.sh"))
    built = map(comparable, [*build(base), *build("service-monitor"), rule])
    rendered = {name: comparable(resource) for name, resource in render(AS_KUSTOMIZE | exposure).items()}
    assert rendered == {(item["kind"], item["metadata"]["name"]): item for item in built}


def test_a_packaged_chart_has_the_dashboard_and_the_crates_version(tmp_path):
    with helm_python.Chart.load(helm_python.package(CHART, destination=tmp_path)) as chart:
        [monitoring] = [text for file, text in chart.render(LEAST).items() if file.endswith("monitoring.yaml")]
    [dashboard] = filter(None, yaml.safe_load_all(monitoring))
    assert json.loads(dashboard["data"]["valetgate.json"]) == json.loads(
        (ROOT / "deploy/monitoring/dashboard.json").read_text()
    )
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


def test_the_generated_secret_is_random_and_survives_an_upgrade(site):
    installed, other = (render(LEAST)["Secret", "valetgate"] for _ in range(2))
    assert not set(installed["data"].values()) & set(other["data"].values())

    secrets = {"name": "secrets", "singularName": "secret", "namespaced": True, "kind": "Secret", "verbs": ["get"]}
    answers = {
        "/version": {"major": "1", "minor": "30", "gitVersion": "v1.30.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "apiVersion": "v1", "groups": []},
        "/api/v1": {"kind": "APIResourceList", "groupVersion": "v1", "resources": [secrets]},
        "/api/v1/namespaces/api/secrets/valetgate": installed,
    }
    api_server = site.add_backend(
        lambda handler, request: handler.reply(
            200, json.dumps(answers[request.target.split("?")[0]]).encode(), {"Content-Type": "application/json"}
        )
    )
    kubeconfig = {
        "clusters": [{"name": "test", "cluster": {"server": api_server.url}}],
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "current-context": "test",
    }
    with helm_python.Config(kubeconfig_content=yaml.safe_dump(kubeconfig), storage_driver="memory") as cluster:
        assert render(LEAST, cluster=cluster)["Secret", "valetgate"]["data"] == installed["data"]


def test_the_least_values_give_a_gateway_that_serves_from_its_redis(site):
    resources = render(LEAST | {"upstream": site.backend.url})
    mount(resources, site.folder)
    site.use_redis("--requirepass", (site.folder / "redis-password").read_text())
    config = configuration(resources)
    del config["listen"], config["admin"]
    config["store"]["url"] = site.redis.url
    gateway = site.start(Gateway(site.folder, config))
    gateway.load(CONSUMER)
    assert gateway.call(origin=LEAST["publicUrl"]).status == 200
