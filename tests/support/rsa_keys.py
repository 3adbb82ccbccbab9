"""RSA keys, in the forms in which consumers hand them over."""

import datetime
import functools
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

_generate = functools.cache(rsa.generate_private_key)


def private_key(bits=2048):
    return _generate(65537, bits)


def private_pem(bits=2048):
    return private_key(bits).private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def public_pem(form="spki", bits=2048):
    """`form` is pkcs1, spki or x509. The certificate also serves for TLS on 127.0.0.1."""
    key = private_key(bits)
    if form != "x509":
        layout = {"pkcs1": PublicFormat.PKCS1, "spki": PublicFormat.SubjectPublicKeyInfo}[form]
        return key.public_key().public_bytes(Encoding.PEM, layout).decode()
    name, now, day = x509.Name.from_rfc4514_string("CN=test"), datetime.datetime.now(), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    return draft.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()
