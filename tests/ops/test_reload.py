"""Taking up changed files while requests are being served."""

import base64
import contextlib
import itertools
import os
import shutil
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
import yaml
from cryptography import x509
from requests_oauthlib import OAuth1

from support import client
from support.processes import free_port, wait_for
from support.site import CONSUMER


def reloads(gateway, result="success"):
    return gateway.metric("valetgate_config_reloads_total", result=result)


@contextlib.contextmanager
def reloading(gateway, result="success"):
    before = reloads(gateway, result)
    yield
    wait_for(lambda: reloads(gateway, result) > before, f"a reload with the result {result}")


@contextlib.contextmanager
def traffic(url, verify=True):
    """Signed requests without a pause, on kept and on new connections. Counts the replies; a broken one raises."""
    replies, done = Counter(), threading.Event()

    def send(headers):
        with requests.Session() as session:
            for _ in range(20_000):
                reply = session.get(url, auth=OAuth1("key", "secret"), headers=headers, verify=verify, timeout=20)
                replies[reply.status_code, reply.text] += 1
                if done.is_set():
                    return

    with ThreadPoolExecutor() as pool:
        clients = [pool.submit(send, headers) for headers in ({}, {}, {"Connection": "close"})]
        try:
            wait_for(lambda: replies, "the first reply")
            yield replies
        finally:
            done.set()
        for finished in clients:
            finished.result()


class Volume:
    """A folder that is updated the way that the kubelet updates a ConfigMap or a Secret."""

    def __init__(self, folder):
        self.folder, self.versions = folder, itertools.count()

    def update(self, files):
        version, data = self.folder / f"..{next(self.versions)}", self.folder / "..data"
        old = data.resolve() if data.exists() else None
        version.mkdir(parents=True)
        for name, text in files.items():
            (version / name).write_text(text)
            os.utime(version / name, (0, 0))
        (self.folder / "..data_tmp").symlink_to(version.name)
        (self.folder / "..data_tmp").replace(data)
        if old:
            shutil.rmtree(old)
        else:
            for name in files:
                (self.folder / name).symlink_to(f"..data/{name}")


def served_certificate(gateway, ca):
    with ca.client_context().wrap_socket(client.connect(gateway.port), server_hostname="127.0.0.1") as connection:
        return x509.load_der_x509_certificate(connection.getpeercert(binary_form=True))


def test_sighup_reloads_and_drops_no_request(each_store):
    gateway = each_store.gateway()
    with traffic(gateway.url) as replies:
        for _ in range(20):
            with reloading(gateway):
                gateway.signal(signal.SIGHUP)
    assert set(replies) == {(200, "ok")}


def test_a_swapped_symlink_brings_new_routes_certificate_and_token_and_drops_no_request(site, ca):
    gateway, volume = site.configure(tls={"cert": "tls.crt", "key": "tls.key"}), Volume(site.folder / "volume")
    gateway.config["store"] = {"url": f"sqlite:{site.folder}/valetgate.db"}
    gateway.config["admin"]["token"] = "${file:token}"

    def publish(name):
        identity, backend = ca.issue(name), site.add_backend(lambda handler, _: handler.reply(body=name.encode()))
        config = yaml.safe_dump({**gateway.config, "routes": [{"path": "/", "upstream": backend.url}]})
        pair = {"tls.crt": identity.cert.read_text(), "tls.key": identity.key.read_text()}
        volume.update({"valetgate.yaml": config, "token": f"{name}\n", **pair})
        return identity.certificate

    def admin_status(token):
        headers = {"Authorization": f"Bearer {token}"}
        return requests.get(f"{gateway.admin_url}/v1/consumers", headers=headers, timeout=20).status_code

    publish("first")
    gateway.command[-1] = gateway.config_file = volume.folder / "valetgate.yaml"
    gateway.load(CONSUMER)
    site.start(gateway)
    with traffic(f"https://127.0.0.1:{gateway.port}", verify=ca.file) as replies:
        for old, new in itertools.pairwise(["first", "second", "third"]):
            with reloading(gateway):
                certificate = publish(new)
            assert served_certificate(gateway, ca) == certificate
            assert (admin_status(old), admin_status(new)) == (401, 200)
            wait_for(lambda new=new: (200, new) in replies, "the new route")
    assert set(replies) == {(200, "first"), (200, "second"), (200, "third")}
    assert reloads(gateway, "failure") == 0


def test_a_certificate_renewed_before_its_key_is_taken_up_once_both_are_there(site, ca):
    old, new = ca.issue("tls"), ca.issue("renewed", days=90)
    gateway, first = site.gateway(tls=old.config), old.certificate
    with reloading(gateway, "failure"):
        shutil.copy(new.cert, old.cert)
    assert served_certificate(gateway, ca) == first
    with reloading(gateway):
        shutil.copy(new.key, old.key)
    assert served_certificate(gateway, ca) == new.certificate
    expiry = gateway.metric("valetgate_tls_certificate_expiry_timestamp_seconds")
    assert expiry == new.certificate.not_valid_after_utc.timestamp()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("routes: [", "not valid YAML"),
        ("", "`routes` is required"),
        ("workers: 2\nroutse: []", ".yaml:2: routse: unknown key; did you mean `routes`?"),
        (None, "No such file"),
    ],
    ids=["broken", "emptied", "misspelled", "removed"],
)
def test_a_bad_file_keeps_the_old_configuration_and_shows_until_it_is_mended(site, text, cause):
    gateway = site.gateway()
    with reloading(gateway, "failure"):
        gateway.config_file.unlink() if text is None else gateway.config_file.write_text(text)
    assert gateway.call().status == 200
    assert gateway.admin("GET", "/readyz").ok
    assert gateway.metric("valetgate_config_last_reload_successful") == 0
    wait_for(lambda: cause in gateway.stderr, "the cause in the log")
    with reloading(gateway):
        gateway.write_config()
    assert gateway.metric("valetgate_config_last_reload_successful") == 1


@pytest.mark.parametrize("keys", [[], [base64.b64encode(bytes(32)).decode()]], ids=["removed", "replaced"])
def test_encryption_keys_that_cannot_open_the_store_are_not_taken_up(each_store, secrets, keys):
    gateway = each_store.gateway(store={"encryption_keys": [secrets["VALETGATE_ENCRYPTION_KEY"]]})
    with reloading(gateway, "failure"):
        gateway.write_config(store={**each_store.store, "encryption_keys": keys})
    assert gateway.call().status == 200
    wait_for(lambda: "encryption_keys" in gateway.stderr, "the cause in the log")


def test_a_file_that_was_missing_is_taken_up_when_it_appears(site):
    gateway = site.gateway()
    with reloading(gateway, "failure"):
        gateway.write_config(oauth={"realm": "${file:realm}"})
    with reloading(gateway):
        (site.folder / "realm").write_text("films")
    assert 'realm="films"' in gateway.call(secret="wrong").headers["WWW-Authenticate"]


def test_a_request_in_flight_finishes_on_a_route_that_is_gone(site):
    release = threading.Event()
    site.backend.respond = lambda handler, _: release.wait(60) and handler.reply()
    gateway = site.gateway()
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(gateway.call)
        wait_for(lambda: site.backend.requests, "the request to arrive")
        with reloading(gateway):
            gateway.write_config(routes=[{"path": "/other", "upstream": site.backend.url}])
        assert gateway.call().status == 404
        release.set()
        assert slow.result().verdict == "200"


def test_nonces_and_what_was_spent_outlive_a_reload_and_a_new_plan_applies(each_store):
    gateway = each_store.gateway(plans={"default": {"rate": "1/hour"}})
    signed = gateway.sign()
    assert gateway.send(signed).status == 200
    with reloading(gateway):
        gateway.signal(signal.SIGHUP)
    assert (gateway.send(signed).verdict, gateway.call().status) == ("401 nonce_used", 429)
    with reloading(gateway):
        gateway.write_config(plans={"default": {}}, oauth={"timestamp_window": "1h"})
    assert (gateway.send(signed).verdict, gateway.call().status) == ("401 nonce_used", 200)


def test_what_needs_a_restart_is_named_in_the_log_and_the_rest_applies(site):
    gateway = site.gateway()
    with reloading(gateway):
        gateway.write_config(
            listen=f"127.0.0.1:{free_port()}",
            workers=5,
            store={"url": "sqlite:other.db"},
            identity_headers={"consumer": "X-App"},
        )
    assert gateway.call().status == 200
    assert site.backend.last.headers["X-App"] == "key"
    assert gateway.terminate() == 0
    warned = [yaml.safe_load(line)["key"] for line in gateway.stderr.splitlines() if "after a restart" in line]
    assert warned == ["listen", "workers", "store"]
