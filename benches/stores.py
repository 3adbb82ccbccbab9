"""The Redis servers that the contenders use."""

import contextlib
import re
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from machine import LOAD_CORE, Server, free_port, pinned, serving

SLOTS = 16_384
NONCE_SETS = "vg:*nonces:*"


def ask(server: Server, *command: object, lines: str | None = None) -> str:
    """Runs one command, or else one for each of `lines`."""
    arguments = ["redis-cli", "-p", str(server.port), *map(str, command)]
    return subprocess.check_output(arguments, input=lines, text=True)


def _used_memory(server: Server) -> int:
    return int(re.findall(r"used_memory:(\d+)", ask(server, "INFO", "memory"))[0])


@dataclass(frozen=True)
class Redis:
    """One server, or the primaries of a Cluster."""

    primaries: list[Server]

    @property
    def settings(self) -> dict[str, object]:
        """For the `store` section."""
        urls = [f"redis://127.0.0.1:{server.port}" for server in self.primaries]
        return {"url": urls[0]} if len(urls) == 1 else {"cluster": urls}

    def cpu_microseconds(self) -> float:
        return sum(server.cpu_microseconds() for server in self.primaries)

    def forget_nonces(self) -> int:
        """Returns the bytes that valetgate's took."""
        freed = 0
        for server in self.primaries:
            deletions = "".join(f"DEL {key}\n" for key in ask(server, "KEYS", NONCE_SETS).split())
            before = _used_memory(server)
            ask(server, lines=deletions)
            freed += (before - _used_memory(server)) if deletions else 0
        return freed


class Starter:
    """Starts servers, which stay up until `stack` closes."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.folder, self.stack = folder, stack

    def _server(self, *flags: object) -> Server:
        port = free_port()
        # A replica writes a file all the same, which no other server may load.
        files = ["--save", "", "--dbfilename", f"{port}.rdb", "--cluster-config-file", f"{port}.nodes"]
        command = pinned(LOAD_CORE, "redis-server", "--bind", "127.0.0.1", "--port", port, *files, *flags)
        return self.stack.enter_context(serving(command, port, self.folder))

    def single(self) -> Redis:
        return Redis([self._server()])

    def replicated(self) -> Redis:
        primary = self._server("--repl-diskless-sync-delay", 0)
        self._server("--replicaof", "127.0.0.1", primary.port)
        if ask(primary, "WAIT", 1, 30_000).strip() != "1":
            raise RuntimeError("the replica did not catch up")
        return Redis([primary])

    def cluster(self, shards: int) -> Redis:
        buses = [free_port() for _ in range(shards)]
        nodes = [self._server("--cluster-enabled", "yes", "--cluster-port", bus) for bus in buses]
        for index, node in enumerate(nodes):
            ask(node, "CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            ask(node, "CLUSTER", "ADDSLOTSRANGE", SLOTS * index // shards, SLOTS * (index + 1) // shards - 1)
        for node in nodes[1:]:
            ask(node, "CLUSTER", "MEET", "127.0.0.1", nodes[0].port, buses[0])
        deadline = time.monotonic() + 30
        while not all("cluster_state:ok" in ask(node, "CLUSTER", "INFO") for node in nodes):
            if time.monotonic() > deadline:
                raise RuntimeError("the Cluster did not form")
            time.sleep(0.1)
        return Redis(nodes)
