"""Times `valetgate import` into the embedded store, for a small and a large number of tokens."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from contenders import BINARY
from traffic import CONSUMERS, records


def time_import(folder: Path, tokens: int) -> float:
    file, store = folder / f"{tokens}.jsonl", folder / f"{tokens}.db"
    with file.open("w") as out:
        out.writelines(json.dumps(record) + "\n" for record in records(tokens))

    started = time.monotonic()
    command = [str(BINARY), "import", "--store", f"sqlite:{store}", str(file)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.monotonic() - started
    if status:
        raise RuntimeError(f"{command} failed")
    cpu, peak, size = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, store.stat().st_size / 1e6
    print(f"| {tokens:,} | {seconds:.1f} s | {cpu:.1f} s | {peak:.0f} MB | {size:.0f} MB |", flush=True)
    return seconds


def main() -> None:
    argparse.ArgumentParser("benches/run --import", description=__doc__).parse_args()
    print(f"| tokens of {CONSUMERS:,} consumers | wall time | CPU | peak memory | the store's file |")
    print("|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        small, large = (time_import(Path(folder), tokens) for tokens in (100_000, 1_000_000))
    print(f"\nTen times the tokens took {large / small:.1f} times as long.")


if __name__ == "__main__":
    main()
