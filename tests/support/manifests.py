"""The Kustomize folders and the Helm chart, built by the real tools, and the schemas that they must fit."""

import functools
import json

import helm_python
import kubernetes_validate
import yaml

from support.gateway import ROOT
from support.tools import tool

FOLDER = ROOT / "deploy/kubernetes"
CHART = ROOT / "deploy/helm/valetgate"
CUSTOM_SCHEMAS = {"HTTPRoute": "gateway-api", "ServiceMonitor": "prometheus-operator"}
CUSTOM_SCHEMAS["PrometheusRule"] = "prometheus-operator"
VALIDATE_CUSTOM = """
const resource = JSON.parse(require("fs").readFileSync(0));
const models = require(`@kubernetes-models/${process.argv[1]}/${resource.apiVersion}/${resource.kind}`);
new models[resource.kind](resource).validate();
"""


@functools.cache
def build(base):
    return list(yaml.safe_load_all(tool("kubectl", "kustomize", FOLDER / base)))


def render(values, name="valetgate", cluster=None):
    """The chart's resources by kind and name. `cluster` is a `helm_python.Config` to look things up in."""
    with helm_python.Chart.load(CHART) as chart:
        renderer = functools.partial(cluster.render, chart) if cluster else chart.render
        files = renderer(values, name=name, namespace="api")
    texts = [text for file, text in files.items() if file.endswith(".yaml")]
    return {
        (item["kind"], item["metadata"]["name"]): item for text in texts for item in yaml.safe_load_all(text) if item
    }


def validate(resource):
    if package := CUSTOM_SCHEMAS.get(resource["kind"]):
        tool("node", "--eval", VALIDATE_CUSTOM, package, stdin=json.dumps(resource), cwd=ROOT / "tests/ops")
    else:
        for version in ("1.30", "1.37"):
            kubernetes_validate.validate(resource, version, strict=True)
