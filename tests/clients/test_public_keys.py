"""RSA public keys as they come out of files, database columns and spreadsheets."""

import base64
import subprocess

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from support import rsa_keys
from support.by_hand import Call


def armoured(key):
    return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def check_signs_in(wire, pem, encoding="utf-8"):
    (wire.folder / "key.pem").write_bytes(pem.encode(encoding))
    key = wire.front.cli_json("consumer", "add", "RSA", "--rsa-public-key", "key.pem")["key"]
    wire.admits(Call(key=key, signature_method="RSA-SHA1", rsa_key=rsa_keys.private_key()))


@pytest.mark.parametrize("form", ["pkcs1", "spki", "x509"])
@pytest.mark.parametrize(
    "mangle",
    [
        lambda pem: pem.replace("\n", "\r\n"),
        lambda pem: pem.replace("\n", " "),
        lambda pem: pem.replace("\n", "\\n"),
        lambda pem: f"subject=CN = test\n{pem}{rsa_keys.public_pem('x509', 1024)}",
        lambda pem: "".join(pem.splitlines()[1:-1]),
    ],
    ids=["CRLF", "on one line", "with a written line break", "in a chain", "bare base64"],
)
def test_a_key_is_read_whatever_became_of_its_lines(wire, form, mangle):
    check_signs_in(wire, mangle(rsa_keys.public_pem(form)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_may_have_a_byte_order_mark(wire, encoding):
    check_signs_in(wire, rsa_keys.public_pem(), encoding)


@pytest.mark.parametrize("options", [[], ["-set_serial", str(2**200)], ["-set_serial", "-5"], ["-trustout"]])
def test_a_certificate_only_carries_the_key(wire, tls, options):
    command = ["openssl", "x509", "-new", "-subj", "/CN=old", "-key", tls["key"], *options]
    check_signs_in(wire, subprocess.check_output(command, text=True))


@pytest.mark.parametrize(
    ("pem", "message"),
    [
        (rsa_keys.private_pem, "this is a private key"),
        (lambda: armoured(rsa.RSAPublicNumbers(65537, 2**1022 + 1).public_key()), "has 1023 bits"),
        (lambda: armoured(ec.generate_private_key(ec.SECP256R1()).public_key()), "neither an RSA public key"),
        (lambda: "".join(rsa_keys.private_pem().splitlines()[1:-1]), "neither an RSA public key"),
        (lambda: rsa_keys.public_pem()[:200], "expected PEM"),
        (lambda: f"ssh-rsa {base64.b64encode(bytes(30)).decode()} me@host", "expected PEM"),
    ],
)
def test_an_unusable_key_is_refused_with_its_cause(wire, pem, message):
    (wire.folder / "key.pem").write_text(pem())
    assert message in wire.front.cli("consumer", "add", "RSA", "--rsa-public-key", "key.pem", status=1).stderr
