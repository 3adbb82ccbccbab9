"""The forms in which files really come."""

import csv
import io
import json
import os

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from support.records import column, exported, import_file, lines
from support.site import CONSUMER

HEADER = ["key", "secret", "name"]
ROWS = [["007", "0042", "Café “€”"], ["12345678901234567890", 'a,b;c"d', "Acme, Inc."]]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]


def table(header=HEADER, rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([header, *rows])
    return text.getvalue()


FORMS = {
    "plain": table(),
    "bom": table().encode("utf-8-sig"),
    "excel unicode text": table(delimiter="\t").encode("utf-16"),
    "utf-16 big-endian without a mark": table().encode("utf-16-be"),
    "windows-1252 with semicolons": table(delimiter=";").encode("cp1252"),
    "all quoted, old mac lines": table(quoting=csv.QUOTE_ALL, lineterminator="\r"),
    "title and blank rows": 'sep=;\r\nAPI keys, 19" rack;;\r\n;;\r\n\r\n'
    + table(rows=[[], *ROWS, ["", "", ""]], delimiter=";"),
    "synonyms": table([" consumer_key ", "Consumer Secret", "APP-NAME"]),
    "other columns": table(["id", "name", "secret", "key"], [[n, *reversed(row)] for n, row in enumerate(ROWS)]),
    "json lines": lines(*RECORDS),
    "json lines from powershell": ("\r\n" + lines(*RECORDS).replace("\n", "\r\n\r\n")).encode("utf-16"),
    "json array": json.dumps(RECORDS, indent=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_records(idle, form):
    import_file(idle, FORMS[form], name="keys.txt")
    assert [[record[field] for field in HEADER] for record in exported(idle).values()] == ROWS


def test_tokens_from_a_database_are_live_expired_or_revoked_as_it_says(gateway, site):
    import_file(
        gateway,
        "Access Token,Token Secret,consumer_key,user_id,Scope,Expires,is_revoked\n"
        'iso,token-secret,key,007,"read,write",2031-01-31T14:00:00+02:00,f\n'
        "sql,token-secret,key,2,NULL,2031-01-31 12:00:00,0\n"
        "unix,token-secret,key,3,,1927627200,\n"
        "old,token-secret,key,4,,2001-01-31,false\n"
        "gone,token-secret,key,5,,\\N,TRUE\n",
    )
    expiries = column(gateway, "expires_at")
    assert {expiries[token] for token in ["iso", "sql", "unix"]} == {"2031-01-31T12:00:00Z"}
    verdicts = [gateway.call(token=token).verdict for token in ["old", "gone", "iso"]]
    assert verdicts == ["401 token_expired", "401 token_revoked", "200"]
    assert [site.backend.last.headers[name] for name in ("X-User-Id", "X-OAuth-Scopes")] == ["007", "read write"]


def test_what_was_assumed_or_left_out_is_said(site):
    notes = import_file(site.configure(), "key,secret,name,owner\nk,s,Café,x\n".encode("cp1252")).stderr
    assert "read as windows-1252" in notes and 'left out: "owner"' in notes
    assert "no records" in import_file(site.configure(), "").stderr


def test_another_code_page_is_not_guessed_but_can_be_named(site):
    idle, content = site.configure(), "key,secret\nk,пароль\n".encode("cp1251")
    assert "--encoding" in import_file(idle, content, status=1).stderr
    import_file(idle, content, "--encoding", "windows-1251")
    assert column(idle, "secret") == {"k": "пароль"}


def test_a_folder_has_a_secret_or_a_public_key_in_each_file(gateway, tmp_path):
    private = rsa.generate_private_key(65537, 2048)
    pem = private.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    files = {"007": b"0042", "unix": b"0042\n", "windows": "0042\r\n \r\n".encode("utf-16"), "rsa": pem, ".hidden": b""}
    files["bare"] = b"".join(pem.splitlines()[1:-1])
    (tmp_path / "keys/nested").mkdir(parents=True)
    for name, content in files.items():
        (tmp_path / "keys" / name).write_bytes(content)
    assert "nested is a folder" in gateway.cli("import", "keys").stderr
    assert [gateway.call(key=key, secret="0042").verdict for key in ["007", "unix", "windows"]] == ["200"] * 3
    assert column(gateway, "secret")["bare"] is None
    signing = private.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    assert gateway.call(key="rsa", signature_method="RSA-SHA1", rsa_key=signing.decode()).verdict == "200"


def test_a_mounted_kubernetes_secret_is_read_through_its_links(idle, tmp_path):
    version = tmp_path / "mount/..2027_01_31_12_00_00.123456789"
    version.mkdir(parents=True)
    (tmp_path / "mount/..data").symlink_to(version.name)
    for key in ["partner-a", "partner.b"]:
        (version / key).write_text(f"of {key}")
        (tmp_path / "mount" / key).symlink_to(f"..data/{key}")
    assert "note" not in idle.cli("import", "mount").stderr
    assert column(idle, "secret") == {"partner-a": "of partner-a", "partner.b": "of partner.b"}


def test_every_bad_file_of_a_folder_is_named(site, tmp_path):
    idle, folder = site.configure(), tmp_path / "keys"
    folder.mkdir()
    files = {"good": "s", "empty": "\n", "padded": "hush \n", "two": "hush\nhush\n", "all.jsonl": lines(CONSUMER)}
    for name, content in files.items():
        (folder / name).write_text(content)
    (folder / "dangling").symlink_to("nowhere")
    os.mkfifo(folder / "pipe")
    errors = idle.cli("import", "keys", status=1).stderr
    named = [line.split(":")[0] for line in errors.splitlines()[:-1]]
    assert named == [f"keys/{name}" for name in ["all.jsonl", "dangling", "empty", "padded", "pipe", "two"]]
    assert "hush" not in errors and exported(idle) == {}
