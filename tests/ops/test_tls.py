"""TLS from clients and to backends."""

import ssl
import subprocess
import textwrap

import h2.connection
import h2.events
import pytest
import requests
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, NoEncryption, PrivateFormat
from cryptography.x509 import Version
from requests_oauthlib import OAuth1

from support import client
from support.authority import Identity
from support.rsa_keys import private_pem


def handshake(gateway, context):
    return context.wrap_socket(client.connect(gateway.port), server_hostname="127.0.0.1")


def call(gateway, ca):
    url = f"https://127.0.0.1:{gateway.port}/a?b=c"
    return requests.get(url, auth=OAuth1("key", "secret"), verify=ca.file, timeout=20).status_code


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=lambda version: version.name)
@pytest.mark.parametrize("offered", [["http/1.1"], []], ids=["alpn", "no-alpn"])
def test_an_http_1_client_signs_the_https_url(site, ca, version, offered):
    gateway, context = site.gateway(tls=ca.issue("tls").config), ca.client_context(*offered)
    context.maximum_version = version
    host = f"127.0.0.1:{gateway.port}"
    with handshake(gateway, context) as connection:
        assert connection.selected_alpn_protocol() == (offered[0] if offered else None)
        for scheme, verdict in [("https", "200"), ("http", "401 signature_invalid")]:
            connection.sendall(gateway.sign(origin=f"{scheme}://{host}").encode(host))
            assert client.read_reply(connection).verdict == verdict
    assert site.backend.last.headers["X-Forwarded-Proto"] == "https"


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=lambda version: version.name)
def test_a_ticket_resumes_its_session_even_after_a_reload(site, ca, version):
    gateway, context = site.gateway(tls=ca.issue("tls").config), ca.client_context()
    context.maximum_version = version
    host = f"127.0.0.1:{gateway.port}"

    def visit(session=None):
        with context.wrap_socket(client.connect(gateway.port), server_hostname="127.0.0.1", session=session) as tls:
            tls.sendall(gateway.sign(origin=f"https://{host}").encode(host))
            assert client.read_reply(tls).verdict == "200"
            return tls.session, tls.session_reused

    session, was_resumed = visit()
    assert (session.has_ticket, was_resumed) == (True, False)
    gateway.reload(oauth={"timestamp_window": "4m"})
    assert visit(session)[1]


def test_http_2_is_chosen_where_the_client_offers_it(site, ca):
    gateway = site.gateway(tls=ca.issue("tls").config)
    host, http = f"127.0.0.1:{gateway.port}", h2.connection.H2Connection()
    head = {":method": "GET", ":scheme": "https", ":authority": host, ":path": "/"}
    http.initiate_connection()
    http.send_headers(1, {**head, **gateway.sign(origin=f"https://{host}").headers}.items(), end_stream=True)
    with handshake(gateway, ca.client_context("http/1.1", "h2")) as connection:
        assert connection.selected_alpn_protocol() == "h2"
        replies = []
        while not replies:
            connection.sendall(http.data_to_send())
            assert (data := connection.recv(65536))
            replies = [event for event in http.receive_data(data) if isinstance(event, h2.events.ResponseReceived)]
    assert dict(replies[0].headers)[b":status"] == b"200"
    assert site.backend.last.headers["X-Consumer-Key"] == "key"


def test_plain_http_on_the_tls_port_reaches_nothing(site, ca):
    gateway = site.gateway(tls=ca.issue("tls").config)
    with pytest.raises(requests.ConnectionError):
        requests.get(gateway.url, auth=OAuth1("key", "secret"), timeout=20)
    assert not site.backend.requests
    assert call(gateway, ca) == 200


@pytest.mark.parametrize(
    ("make_key", "key_format"),
    [
        (lambda: rsa.generate_private_key(65537, 2048), PrivateFormat.TraditionalOpenSSL),
        (lambda: ec.generate_private_key(ec.SECP384R1()), PrivateFormat.TraditionalOpenSSL),
        (ed25519.Ed25519PrivateKey.generate, PrivateFormat.PKCS8),
    ],
    ids=["rsa-pkcs1", "p384-sec1", "ed25519-pkcs8"],
)
def test_the_usual_kinds_of_key_serve(site, ca, make_key, key_format):
    assert call(site.gateway(tls=ca.issue("tls", key=make_key(), key_format=key_format).config), ca) == 200


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: textwrap.indent(text, "    ").encode(),
        lambda text: f"Bag Attributes\n    friendlyName: api\n{text}".strip().encode(),
    ],
    ids=["notepad", "powershell", "indented", "from-pkcs12"],
)
def test_one_pem_file_with_key_and_chain_serves_however_it_was_saved(site, ca, save):
    identity = ca.issue("tls")
    (site.folder / "all.pem").write_bytes(save("".join(file.read_text() for file in (*identity[::-1], ca.file))))
    assert call(site.gateway(tls={"cert": "all.pem", "key": "all.pem"}), ca) == 200


@pytest.mark.parametrize(
    ("cert", "key", "cause"),
    [
        ("tls.crt", "other.key", "the key does not belong to the first certificate"),
        ("backwards.crt", "tls.key", "the key does not belong to the first certificate"),
        ("tls.key", "tls.crt", "holds no PEM certificate"),
        ("tls.der", "tls.key", "convert DER"),
        ("tls.crt", "locked.key", "no unencrypted PEM private key"),
    ],
)
def test_check_names_what_is_wrong_with_a_certificate_wherever_it_is_used(site, ca, cert, key, cause):
    identity, _ = ca.issue("tls"), ca.issue("other")
    (site.folder / "backwards.crt").write_text(ca.file.read_text() + identity.cert.read_text())
    (site.folder / "tls.der").write_bytes(identity.certificate.public_bytes(Encoding.DER))
    locked = ca.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"passphrase"))
    (site.folder / "locked.key").write_bytes(locked)
    files = {"cert": cert, "key": key}
    gateway = site.configure(
        tls=files,
        store={"url": "rediss://127.0.0.1", "tls": files},
        routes=[{"path": "/", "upstream": "https://127.0.0.1", "upstream_tls": files}],
    )
    assert gateway.cli("check", status=1).stderr.count(cause) == 3


def version_1_certificate(folder):
    """As `openssl x509 -req` makes one when it is given no extensions."""
    identity = Identity(folder / "old.crt", folder / "old.key")
    identity.key.write_text(private_pem())
    request = "openssl req -new -subj /CN=old -key old.key"
    # From version 3.2 on, OpenSSL makes one only when it is asked to.
    command = f"{request} -x509v1 -out old.crt || {request} | openssl x509 -req -key old.key -out old.crt"
    subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
    assert identity.certificate.version == Version.v1
    return identity


def test_a_version_1_certificate_carries_a_consumers_key_and_is_refused_for_tls_with_the_remedy(site, ca):
    old = version_1_certificate(site.folder)
    site.configure().cli("consumer", "add", "Old", "--rsa-public-key", old.cert)

    backend = site.add_backend(tls=ca.server_context(old))
    route = {"path": "/", "upstream": backend.url, "upstream_tls": {"ca": "old.crt"}}
    theirs = site.configure(routes=[route], store={"url": backend.url.replace("https", "rediss")})
    advice = "certificate is of X.509 version 1, and TLS here needs version 3; issue it again"
    assert theirs.cli("check", "--connect", status=1).stdout.count(advice) == 2
    assert advice in site.configure(tls=old.config).cli("check", status=1).stderr


def test_a_server_that_presents_an_authoritys_certificate_is_refused_with_the_remedy(site, ca):
    own = Identity(ca.file, site.folder / "ca.key")
    own.key.write_bytes(ca.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    backend = site.add_backend(tls=ca.server_context(own))
    gateway = site.configure(routes=[{"path": "/", "upstream": backend.url, "upstream_tls": {"ca": "ca.crt"}}])
    assert "basicConstraints=CA:FALSE" in gateway.cli("check", "--connect", status=1).stdout


def test_a_backend_is_reached_with_our_own_authority_and_a_client_certificate(site, ca):
    def name_the_client(handler, _):
        handler.reply(body=handler.connection.getpeercert()["subject"][0][0][1].encode())

    identity = ca.issue("backend", host="api.internal")
    backend = site.add_backend(name_the_client, tls=ca.server_context(identity, require_client=True))
    tls = {"ca": "ca.crt", "server_name": "api.internal", **ca.issue("gateway").config}
    gateway = site.gateway(routes=[{"path": "/", "upstream": backend.url, "upstream_tls": tls}])
    assert gateway.call().body == b"gateway"


def test_without_an_authority_of_its_own_a_route_trusts_the_systems(site, ca, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(ca.file))
    backend = site.add_backend(tls=ca.server_context(ca.issue("backend")))
    assert site.gateway(routes=[{"path": "/", "upstream": backend.url}]).call().status == 200


@pytest.mark.parametrize(
    ("issued", "require_client", "tls", "cause"),
    [
        ({}, False, {"ca": "stranger.crt"}, "UnknownIssuer"),
        ({}, False, {}, "UnknownIssuer"),
        ({"host": "other.internal"}, False, {"ca": "ca.crt"}, "not valid for name"),
        ({"days": -1}, False, {"ca": "ca.crt"}, "expired"),
        ({}, True, {"ca": "ca.crt"}, "upstream_unreachable"),
    ],
    ids=["wrong-ca", "system-ca", "wrong-name", "expired", "no-client-certificate"],
)
@pytest.mark.usefixtures("stranger")
def test_a_failed_handshake_with_a_backend_is_a_502_with_its_cause_in_the_log(
    site, ca, issued, require_client, tls, cause
):
    backend = site.add_backend(tls=ca.server_context(ca.issue("backend", **issued), require_client=require_client))
    gateway = site.gateway(routes=[{"path": "/", "upstream": backend.url, "upstream_tls": tls}])
    assert gateway.call().verdict == "502 upstream_unreachable"
    assert not backend.requests
    assert gateway.terminate() == 0
    assert cause in gateway.stderr
