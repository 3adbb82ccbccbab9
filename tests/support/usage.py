"""What a gateway has counted, and what its process has consumed."""

import re
from pathlib import Path
from urllib.parse import quote

MIB = 1 << 20


def charged(gateway, key="key"):
    """The requests charged to a consumer today."""
    return gateway.admin("GET", f"/v1/consumers/{quote(key, safe='')}/usage").json()["requests"]["day"]


def peak_memory(process):
    """The most resident memory that it has had, in bytes."""
    return int(re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{process.child.pid}/status").read_text())[1]) << 10


def open_files(process):
    return len(list(Path(f"/proc/{process.child.pid}/fd").iterdir()))


def cpu_seconds(process):
    threads = Path(f"/proc/{process.child.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9
