"""The container image, the Compose file and the systemd unit, as far as they can be tried with no engine."""

import os
import re
import shutil
import tomllib
from pathlib import Path

import pytest
import yaml

from support.gateway import BINARY, ROOT, run
from support.site import CONSUMER
from support.tools import tool

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
PACKAGE = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]


def test_hadolint_passes_the_dockerfile():
    assert tool("hadolint", "--failure-threshold", "style", DEPLOY / "Dockerfile") == ""


def test_the_build_gets_the_crates_files_and_its_version_of_rust():
    admitted = {line[1:].split("/")[0] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    assert {"Cargo.toml", "Cargo.lock", *(path.split("/")[1] for path in PACKAGE["include"])} <= admitted
    assert f"FROM rust:{PACKAGE['rust-version']}-" in DOCKERFILE


def test_the_images_files_are_enough_to_serve_as_its_user(site, ca):
    root, user = site.folder / "root", re.search(r"^USER (\d+):", DOCKERFILE, re.MULTILINE)[1]
    tool("bash", DEPLOY / "image-root.sh", BINARY, root)
    # A name to resolve, and a certificate that only the image's own list can vouch for.
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
    with (root / "etc/ssl/certs/ca-certificates.crt").open("a") as authorities:
        authorities.write(ca.file.read_text())
    backend = site.add_backend(tls=ca.server_context(ca.issue("backend", host="localhost")))
    site.use_redis()
    routes = [{"path": "/", "upstream": f"https://localhost:{backend.port}"}]
    gateway = site.configure(routes=routes, popen={"env": {"PATH": "/usr/local/bin"}})
    gateway.load(CONSUMER)
    entrypoint, command = (
        yaml.safe_load(re.search(rf"(?m)^{word} (.*)", DOCKERFILE)[1]) for word in ("ENTRYPOINT", "CMD")
    )
    shutil.copy(gateway.config_file, root / command[-1].lstrip("/"))
    become = ["--setuid", user, "--setgid", user] if os.geteuid() == 0 else ["--map-user", user]
    gateway.command = [shutil.which("unshare"), "--root", root, *become, *entrypoint, *command]
    assert site.start(gateway).call().status == 200
    assert gateway.terminate() == 0


def test_the_compose_file_fits_its_schema_and_its_files_are_valid(secrets, tmp_path):
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose/compose.yaml")
    mounts = dict(volume.split(":")[1::-1] for service in SERVICES.values() for volume in service.get("volumes", []))
    env = {**SERVICES["valetgate"]["environment"], **secrets}
    assert env.keys() == SERVICES["valetgate"]["environment"].keys()
    config = Path(env["VALETGATE_CONFIG"])
    run("check", "-c", f"{mounts[str(config.parent)]}/{config.name}", cwd=DEPLOY / "compose", env=env)
    for target in (Path(target) for target in mounts if target.startswith("/etc/prometheus/")):
        shutil.copy(DEPLOY / "compose" / mounts[str(target)], tmp_path / target.name)
    assert "1 rule files found" in tool("promtool", "check", "config", tmp_path / "prometheus.yml")


def test_the_compose_services_find_each_other_and_only_the_gateway_reaches_the_backend_and_redis():
    config = yaml.safe_load((DEPLOY / "compose/valetgate/valetgate.yaml").read_text())
    [scrape] = yaml.safe_load((DEPLOY / "compose/prometheus.yaml").read_text())["scrape_configs"]
    assert scrape["static_configs"] == [{"targets": [config["admin"]["listen"].replace("0.0.0.0", "valetgate")]}]
    assert config["routes"][0]["upstream"] == f"http://backend:{SERVICES['backend']['command'][-1]}"
    assert config["store"]["url"] == "redis://redis:6379"
    assert SERVICES["redis"]["command"][-2:] == ["--maxmemory-policy", "noeviction"]
    networks = {name: set(service.get("networks", ["default"])) for name, service in SERVICES.items()}
    for name in ("backend", "redis", "prometheus"):
        assert {other for other in networks if networks[other] & networks[name]} == {name, "valetgate"}
    assert "ports" not in SERVICES["backend"] | SERVICES["redis"]


@pytest.fixture
def unit(tmp_path):
    """The unit, with the binary where it is here."""
    text = (DEPLOY / "systemd/valetgate.service").read_text()
    (tmp_path / "valetgate.service").write_text(text.replace("/usr/local/bin/valetgate", str(BINARY)))
    return tmp_path / "valetgate.service"


def test_systemd_verifies_the_unit_and_rates_its_exposure_below_two(unit):
    assert "valetgate" not in tool("systemd-analyze", "verify", unit)
    tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_units_configuration_is_valid_and_writes_only_to_its_state_directory(unit, ca, tmp_path):
    ca.issue("tls")
    checked = run("check", "-c", shutil.copy(DEPLOY / "systemd/valetgate.yaml", tmp_path), cwd="/")
    assert f"sqlite:/var/lib/{re.search('StateDirectory=(.*)', unit.read_text())[1]}/" in checked.stdout
