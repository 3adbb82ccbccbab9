"""A certificate authority of the test's own."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat


class Identity(NamedTuple):
    cert: Path
    key: Path

    @property
    def config(self):
        return {"cert": str(self.cert), "key": str(self.key)}

    @property
    def certificate(self):
        return x509.load_pem_x509_certificate(self.cert.read_bytes())


class Authority:
    def __init__(self, folder, name="ca"):
        self.folder, self.name, self.key = folder, name, ec.generate_private_key(ec.SECP256R1())
        self.file = folder / f"{name}.crt"
        signs = x509.KeyUsage(*[False] * 5, True, True, False, False)
        self._sign(name, self.key, 30, x509.BasicConstraints(ca=True, path_length=None), signs)

    def _sign(self, name, key, days, *extensions):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={text}") for text in (name, self.name))
        now = datetime.now(UTC)
        dates = now - timedelta(days=10), now + timedelta(days=days)
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), *dates)
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        (self.folder / f"{name}.crt").write_bytes(builder.sign(self.key, hashes.SHA256()).public_bytes(Encoding.PEM))

    def issue(self, name, *, host=None, days=30, key=None, key_format=PrivateFormat.PKCS8):
        """Writes NAME.crt and NAME.key, for 127.0.0.1 unless `host` is given."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        address = x509.DNSName(host) if host else x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
        self._sign(name, key, days, x509.SubjectAlternativeName([address]))
        identity = Identity(self.folder / f"{name}.crt", self.folder / f"{name}.key")
        identity.key.write_bytes(key.private_bytes(Encoding.PEM, key_format, NoEncryption()))
        return identity

    def client_context(self, *protocols):
        context = ssl.create_default_context(cafile=self.file)
        if protocols:
            context.set_alpn_protocols(protocols)
        return context

    def server_context(self, identity, *, require_client=False):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.file)
        context.load_cert_chain(*identity)
        context.verify_mode = ssl.CERT_REQUIRED if require_client else ssl.CERT_NONE
        return context
