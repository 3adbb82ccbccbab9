"""What `import` checks, writes and removes, and the way back through `export`."""

import contextlib
import json
import os
import pty
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gateway import BINARY
from support.processes import wait_for
from support.records import column, exported, import_file, lines, many_tokens
from support.site import CONSUMER, TOKEN

OTHER = {"key": "other", "secret": "s"}


def counts(gateway, *records, flags=()):
    """The figures of an import that are not zero."""
    report = json.loads(gateway.cli("import", "-", "--json", *flags, stdin=lines(*records)).stdout)
    return {f"{kind} {what}": n for kind in ("consumers", "tokens") for what, n in report[kind].items() if n}


def bad_rows(done):
    return {int(line): cause for line, cause in re.findall(r"^input\.\w+:(\d+): (.*)", done.stderr, re.MULTILINE)}


def test_every_bad_line_is_named_and_nothing_is_written(idle):
    rows = [
        ('{"key": "good", "secret": "hush"}', None),
        ('{"key": "a", "secret": "hush"', "not valid JSON"),
        ("", None),
        ('{"key": "b"}', "needs a secret"),
        ('{"key": "c", "secrte": "hush"}', "did you mean `secret`"),
        ('{"key": "d", "secret": "hush", "plan": "gold"}', 'no plan "gold"'),
        ('{"key": "good", "secret": "hush-2"}', "a duplicate of input.jsonl:1"),
        ('{"key": "e", "secret": 1.50}', "put the value in quotes"),
        ('{"key": "f", "secret": "hush", "secret": "hush-2"}', "duplicate field"),
        ('{"token": "t", "secret": "hush", "consumer": "nobody", "user": "u"}', 'no consumer "nobody"'),
        ('{"token": "u", "secret": "hush", "consumer": "good"}', "user: a value is required"),
        ('{"secret": "hush"}', "needs `key`"),
    ]
    done = import_file(idle, "\n".join(row for row, _ in rows), name="input.jsonl", status=1)
    named, expected = bad_rows(done), {line: cause for line, (_, cause) in enumerate(rows, 1) if cause}
    assert named.keys() == expected.keys()
    assert [line for line, cause in expected.items() if cause not in named[line]] == []
    assert "10 rows are bad; nothing was written" in done.stderr and "hush" not in done.stderr
    assert exported(idle) == {}


def test_csv_lines_are_counted_as_an_editor_does_and_a_late_fault_stops_everything(idle):
    good = "".join(f"k{n},s,\r\n" for n in range(2500))
    done = import_file(
        idle, f'Title\r\nkey,secret,name\r\na,s,"two\r\nlines"\r\n\r\nb,,\r\n{good}c,s,x,y\r\n', status=1
    )
    assert list(bad_rows(done)) == [6, 2507]
    assert exported(idle) == {}


def test_importing_twice_changes_nothing(idle):
    records = [TOKEN, CONSUMER, CONSUMER]
    assert counts(idle, *records) == {"consumers added": 1, "tokens added": 1}
    before = exported(idle)
    assert counts(idle, *records) == {"consumers unchanged": 1, "tokens unchanged": 1}
    assert exported(idle) == before


def test_an_old_file_undoes_no_revocation_suspension_or_usage(each_store):
    gateway = each_store.gateway(plans={"default": {"quota": "1/month"}})
    assert gateway.call().verdict == "200"
    gateway.cli("token", "revoke", "token")
    gateway.cli("consumer", "suspend", "key")
    gateway.load({**CONSUMER, "name": "Renamed"}, {**TOKEN, "revoked_at": None})
    assert gateway.call().verdict == "401 consumer_key_rejected"
    gateway.cli("consumer", "resume", "key")
    assert [gateway.call(token="token").verdict, gateway.call().status] == ["401 token_revoked", 429]


def test_a_changed_secret_is_in_force_when_the_import_returns(gateway):
    assert gateway.call().verdict == "200"
    assert counts(gateway, {**CONSUMER, "secret": "new"}) == {"consumers updated": 1}
    assert [gateway.call().verdict, gateway.call(secret="new").verdict] == ["401 signature_invalid", "200"]


def test_a_token_can_change_its_user_but_not_its_consumer(idle):
    idle.load(CONSUMER, OTHER, TOKEN)
    assert "already belongs" in idle.cli("import", "-", stdin=lines({**TOKEN, "consumer": "other"}), status=1).stderr
    idle.load({**TOKEN, "user": "bob"})
    assert [len(idle.cli_json("token", "list", "--user", user)) for user in ["alice", "bob"]] == [0, 1]


def test_a_dry_run_reports_what_the_real_one_does(idle):
    idle.load(CONSUMER, OTHER, TOKEN, *many_tokens(2, ["other"]))
    before, records = exported(idle), [{**CONSUMER, "name": "N"}, {"key": "new", "secret": "s"}]
    expected = {"consumers added": 1, "consumers updated": 1, "consumers removed": 1, "tokens removed": 2}
    assert counts(idle, *records, flags=["--prune", "--dry-run"]) == expected
    assert exported(idle) == before
    assert counts(idle, *records, flags=["--prune"]) == expected
    assert list(exported(idle)) == ["key", "new", "token"]


def test_pruning_tokens_leaves_the_consumers(idle):
    tokens = many_tokens(2100)
    idle.load(CONSUMER, OTHER, *tokens)
    assert counts(idle, tokens[1500], flags=["--prune"]) == {"tokens unchanged": 1, "tokens removed": 2099}
    assert list(exported(idle)) == ["key", "other", "t001500"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "will not empty"), ("key,secret\n", "will not empty"), (lines(OTHER, TOKEN), "--prune removes")],
)
def test_prune_refuses_an_input_that_cannot_be_the_truth(site, content, cause):
    idle = site.configure()
    idle.load(CONSUMER, TOKEN)
    assert cause in import_file(idle, content, "--prune", status=1).stderr
    assert list(exported(idle)) == ["key", "token"]


def test_concurrent_imports_of_one_file_add_each_record_once(idle):
    with ThreadPoolExecutor(3) as pool:
        reports = list(pool.map(lambda _: counts(idle, CONSUMER, *many_tokens(1500)), range(3)))
    assert sum(report.get("tokens added", 0) for report in reports) == 1500
    assert len(exported(idle)) == 1501


def test_an_import_that_redis_cuts_short_says_so_and_can_be_run_again(redis_site):
    idle, client, content = redis_site.configure(), redis_site.redis.client, lines(CONSUMER, *many_tokens(8000))
    client.config_set("maxmemory", client.info("memory")["used_memory"] + 1_500_000)
    errors = idle.cli("import", "-", stdin=content, status=1).stderr
    assert "safe to import again" in errors and 'detail="cut short"' in errors
    client.config_set("maxmemory", 0)
    idle.cli("import", "-", stdin=content)
    assert len(exported(idle)) == 8001


def test_a_long_import_shows_a_progress_bar_on_a_terminal_only(redis_site, tmp_path):
    idle, client = redis_site.configure(), redis_site.redis.client
    (tmp_path / "many.jsonl").write_text(lines(CONSUMER, *many_tokens(3000)))
    ours, theirs = pty.openpty()
    # Holding back Redis's writes makes the import long on any machine.
    client.client_pause(20_000, all=False)
    command, shown = [BINARY, "import", "many.jsonl", "-c", idle.config_file], b""
    with subprocess.Popen(command, cwd=tmp_path, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as child:
        os.close(theirs)
        wait_for(lambda: client.info("clients")["blocked_clients"], "the first write")
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(0.5)
        client.client_unpause()
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert child.returncode == 0
    assert re.search(r"writing tokens \[=+> *\] \d,000/3,000", shown.decode())
    assert len(idle.cli("import", "many.jsonl").stderr.splitlines()) == 1


def test_an_export_carries_the_embedded_store_whole_into_redis_and_back(site):
    embedded = site.configure()
    odd = {"key": "日本 %", "secret": ' "\\\n\u2028 ', "scopes": [], "methods": ["PLAINTEXT"], "status": "suspended"}
    forever = {**TOKEN, "token": "forever", "expires_at": "9999-12-31 23:59:59"}
    embedded.load(CONSUMER, odd, TOKEN, forever, *many_tokens(1200, ["key", odd["key"]]))
    embedded.cli("token", "revoke", "token")
    secret = embedded.cli_json("consumer", "rotate", "key", "--grace", "1h")["secret"]
    backup = embedded.cli("export").stdout

    site.use_redis()
    gateway = site.gateway(records=[])
    gateway.cli("import", "-", stdin=backup)
    assert gateway.cli("export").stdout == backup
    assert column(gateway, "secret")[odd["key"]] == odd["secret"]
    assert [gateway.call(secret=one, token="forever").verdict for one in ["secret", secret]] == ["200", "200"]
    assert gateway.call(token="token").verdict == "401 token_revoked"

    restored = site.configure(store={"url": "sqlite:restored.db"})
    restored.cli("import", "-", stdin=gateway.cli("export").stdout)
    assert restored.cli("export").stdout == backup


def test_a_list_without_secrets_can_be_edited_and_imported(idle):
    idle.load(CONSUMER)
    edited = idle.cli("consumer", "list", "--json").stdout.replace('"default"', '"partner"')
    idle.cli("import", "-", stdin=edited)
    assert {**CONSUMER, "plan": "partner"}.items() <= exported(idle)["key"].items()


def test_many_new_tokens_among_old_ones_are_counted_and_listed(each_store):
    gateway, tokens = each_store.gateway(), many_tokens(2500, ["key", "other"])
    gateway.load(OTHER, *tokens[:5])
    tokens[0] = {**tokens[0], "secret": "changed"}
    assert counts(gateway, *reversed(tokens)) == {"tokens added": 2495, "tokens updated": 1, "tokens unchanged": 4}
    assert counts(gateway, *tokens) == {"tokens unchanged": 2500}
    for flag, value in [("consumer", "other"), ("user", "u3")]:
        listed = [token["token"] for token in gateway.cli_json("token", "list", f"--{flag}", value)]
        assert sorted(listed) == [token["token"] for token in tokens if token[flag] == value]
    assert gateway.call(token="t002498", token_secret="hush-2498").verdict == "200"
    assert gateway.call(token="t000000", token_secret="changed").verdict == "200"
