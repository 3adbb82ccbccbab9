"""Runs the container image with podman: by itself, and then as the sidecar's pod. See docs/2-guides/deploy.md.

No base image is pulled. The Dockerfile's last stage is built around target/release/valetgate, and the pod's backend and
Redis are this machine's nginx and redis-server, laid out in the same way.
The containers have no network but their loopback.
"""

import base64
import copy
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import yaml

from support import client
from support.gateway import BINARY, ROOT
from support.manifests import build
from support.processes import wait_for
from support.site import CONSUMER
from support.tools import tool

IMAGE, POD = "localhost/valetgate:test", "valetgate-test"
BACKEND = """
    daemon off; master_process off; pid /tmp/nginx.pid; events {}
    http {
        access_log off; client_body_temp_path /tmp; proxy_temp_path /tmp; fastcgi_temp_path /tmp;
        uwsgi_temp_path /tmp; scgi_temp_path /tmp;
        server { listen 127.0.0.1:3000; return 200 "hello $http_x_consumer_key"; }
    }"""
CONTAINERS_CONF = """
    [containers]
    default_ulimits = ["nofile=4096:4096", "nproc=1024:1024"]
    [engine]
    runtime = "runc"
    cgroup_manager = "cgroupfs"
    events_logger = "file"
"""


def podman(*words, stdin=""):
    return tool("podman", *words, stdin=stdin)


def build_image(folder, name, binary, last_stage):
    """`binary` becomes /usr/local/bin/valetgate in the image, whatever it is."""
    context = Path(tempfile.mkdtemp(dir=folder))
    tool("bash", ROOT / "deploy/image-root.sh", binary, context / "image")
    os.chown(context / "image/var/lib/valetgate", 65532, 65532)
    (context / "image/etc/nginx.conf").write_text(BACKEND)
    tool("tar", "--numeric-owner", "-cf", context / "image.tar", "-C", context / "image", ".")
    (context / "Containerfile").write_text(last_stage.replace("COPY --from=build /image /", "ADD image.tar /"))
    podman("build", "--quiet", "--network", "none", "--pull-never", "--tag", name, context)


def get(container, url, headers=None):
    """The status and the body, from inside the container's network."""
    pid = podman("inspect", "--format", "{{.State.Pid}}", container).strip()
    options = [f"-H{name}: {value}" for name, value in (headers or {}).items()]
    command = [
        "nsenter",
        "--net",
        "--target",
        pid,
        "curl",
        "-gs",
        "--noproxy",
        "*",
        "-w",
        " %{http_code}",
        *options,
        url,
    ]
    body, _, status = subprocess.run(command, capture_output=True, text=True, check=False).stdout.rpartition(" ")
    return int(status or 0), body


def signed_call_and_replay(container, origin):
    wait_for(lambda: get(container, "http://127.0.0.1:9090/readyz")[0] == 200, f"{container} to be ready")
    podman("exec", "--interactive", container, "valetgate", "import", "-", stdin=json.dumps(CONSUMER))
    headers = client.sign(origin, "GET", "/healthz").headers
    return [get(container, f"{origin}/healthz", headers) for _ in range(2)]


def run_alone(folder):
    (config := folder / "alone").mkdir(mode=0o755)
    # The gateway's own admin listener stands in for a backend.
    routes = [{"path": "/", "upstream": "http://127.0.0.1:9090"}]
    (config / "valetgate.yaml").write_text(
        json.dumps(
            {"listen": "[::]:8080", "routes": routes, "store": {"url": "sqlite:/var/lib/valetgate/valetgate.db"}}
        )
    )
    confined = ["--read-only", "--cap-drop", "all", "--security-opt", "no-new-privileges", "--network", "none"]
    mounts = ["--volume", f"{config}:/etc/valetgate:ro", "--volume", "/var/lib/valetgate"]
    environment = ["--env", "VALETGATE_CONFIG=/etc/valetgate/valetgate.yaml"]
    podman("run", "--detach", "--name", POD, *confined, *mounts, *environment, IMAGE)
    try:
        first, replay = signed_call_and_replay(POD, "http://127.0.0.1:8080")
        assert first[0] == 200 and "nonce_used" in replay[1], (first, replay)
        pid = podman("inspect", "--format", "{{.State.Pid}}", POD).strip()
        assert re.search(r"^Uid:\s+65532\b", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)
        podman("stop", POD)
        assert podman("inspect", "--format", "{{.State.ExitCode}}", POD).strip() == "0"
    finally:
        podman("rm", "--force", "--volumes", POD)
    print("The image serves read-only as user 65532, and stops cleanly.")


def sidecar_pod(folder):
    """The manifest's pod, with a folder in place of the projected volume, and Redis inside in place of a Service."""
    resources = {resource["kind"]: copy.deepcopy(resource) for resource in build("sidecar")}
    spec = resources["Deployment"]["spec"]["template"]["spec"]
    (files := folder / "pod").mkdir(mode=0o755)
    secrets = {
        "admin-token": "an-admin-token",
        "encryption-key": base64.b64encode(os.urandom(32)).decode(),
        "redis-password": "hush",
    }
    for name, text in (resources["ConfigMap"]["data"] | secrets).items():
        (files / name).write_text(text)
    spec["volumes"][0] = {"name": "valetgate", "hostPath": {"path": str(files)}}

    gateway, backend = spec["containers"]
    gateway["image"] = IMAGE
    # podman would publish them on the machine. The probes keep their numbers.
    numbers = {port["name"]: port["containerPort"] for port in gateway.pop("ports")}
    for probe in (gateway[key]["httpGet"] for key in gateway if key.endswith("Probe")):
        probe["port"] = numbers[probe["port"]]
    backend |= {"image": f"{IMAGE}-nginx", "args": ["-e", "stderr", "-c", "/etc/nginx.conf"]}
    backend["volumeMounts"] = [{"name": "valetgate-tmp", "mountPath": "/tmp"}]
    redis = {"name": "redis", "image": f"{IMAGE}-redis", "args": ["--requirepass", "hush", "--save", ""]}
    spec["containers"].append(redis)
    # The Service's name then leads to the pod's own loopback.
    spec["hostname"] = "valetgate-redis"
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": POD}, "spec": spec}


def run_pod(folder):
    (file := folder / "pod.yaml").write_text(yaml.safe_dump(sidecar_pod(folder)))
    gateway = f"{POD}-valetgate"
    try:
        podman("kube", "play", "--network", "none", file)
        wait_for(lambda: get(gateway, "http://127.0.0.1:8080/health")[0] == 200, "the backend's probe")
        for origin in ("http://127.0.0.1:8080", "http://[::1]:8080"):
            first, replay = signed_call_and_replay(gateway, origin)
            assert first == (200, "hello key") and "nonce_used" in replay[1], (first, replay)
    finally:
        podman("pod", "rm", "--force", "--ignore", "--time", "1", POD)
    print("The sidecar's pod serves over IPv4 and IPv6.")


def main():
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    last_stage = dockerfile[dockerfile.rindex("FROM ") :]
    search_path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    binaries = {"": BINARY, "-nginx": shutil.which("nginx", path=search_path), "-redis": shutil.which("redis-server")}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "containers.conf").write_text(CONTAINERS_CONF)
        os.environ["CONTAINERS_CONF"] = str(folder / "containers.conf")
        try:
            for suffix, binary in binaries.items():
                build_image(folder, IMAGE + suffix, binary, last_stage)
            run_alone(folder)
            run_pod(folder)
        finally:
            podman("rmi", "--ignore", *(IMAGE + suffix for suffix in binaries))


if __name__ == "__main__":
    main()
