"""Free ports, child processes, and waiting for things to happen."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import time

# Below the range that the kernel hands to outgoing connections, so a stopped server's port stays free.
_PORTS = range(12_000, 32_000)
_next_port = itertools.count(int.from_bytes(os.urandom(2)))


def free_port():
    while True:
        port = _PORTS[next(_next_port) % len(_PORTS)]
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_for(condition, what, timeout=20):
    """Returns the first true value of `condition`. A connection error counts as "not yet"."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.02)
    raise AssertionError(f"timed out waiting for {what}")


class Process:
    """A child whose standard output and error go to files in `folder`. It can be stopped and started again."""

    def __init__(self, name, command, folder, **popen):
        self.name, self.command, self.popen = name, [str(word) for word in command], {"cwd": folder, **popen}
        self.stdout_file, self.stderr_file = folder / f"{name}.out", folder / f"{name}.err"
        self.child = None

    def start(self):
        with self.stdout_file.open("ab") as out, self.stderr_file.open("ab") as err:
            self.child = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, **self.popen)
        return self

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    @property
    def stdout(self):
        return self.stdout_file.read_text(errors="replace")

    @property
    def stderr(self):
        return self.stderr_file.read_text(errors="replace")

    def signal(self, number):
        self.child.send_signal(number)

    def terminate(self):
        """Sends SIGTERM, and returns the exit status."""
        self.signal(signal.SIGTERM)
        return self.child.wait(30)

    def kill(self):
        if self.running:
            self.child.kill()
            self.child.wait()

    @contextlib.contextmanager
    def frozen(self):
        self.signal(signal.SIGSTOP)
        # On a busy machine its threads run on for a moment.
        os.waitid(os.P_PID, self.child.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)
