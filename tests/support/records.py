"""Looking at what a store holds, and filling it."""

import base64
import json

KEY_A, KEY_B = (base64.b64encode(bytes([byte]) * 32).decode() for byte in b"AB")


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def exported(gateway):
    """Every record in the store, by its key or token."""
    records = map(json.loads, gateway.cli("export").stdout.split("\n")[:-1])
    return {record.get("token") or record["key"]: record for record in records}


def column(gateway, field):
    """One field of every record in the store."""
    return {name: record.get(field) for name, record in exported(gateway).items()}


def import_file(gateway, content, *flags, name="input.csv", status=0):
    (gateway.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return gateway.cli("import", name, *flags, status=status)


def many_tokens(count, consumers=("key",)):
    return [
        {"token": f"t{n:06}", "secret": f"hush-{n}", "consumer": consumers[n % len(consumers)], "user": f"u{n % 7}"}
        for n in range(count)
    ]
