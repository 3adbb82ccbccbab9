"""A backend in a process of its own, so that it can be killed, with a record that outlives it."""

import json
import os
import sys
import threading
import time
from pathlib import Path

from support import client
from support.backend import Backend
from support.processes import Process, free_port, wait_for


class Recorder(Process):
    def __init__(self, folder):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
        super().__init__("recorder", [sys.executable, "-m", __name__, self.port], folder, env=env)

    def start(self):
        super().start()
        wait_for(lambda: client.connect(self.port), "the backend to start").close()
        return self

    @property
    def arrivals(self):
        return [json.loads(line) for line in self.stdout.splitlines()]


def record_and_reply(handler, request):
    arrival = {
        "at": time.time(),
        "method": request.method,
        "target": request.target,
        "consumer": request.headers["X-Consumer-Key"],
        "request_id": request.headers["X-Request-Id"],
    }
    # One write before the reply: no kill can tear the line, or lose that of a request which was answered.
    os.write(sys.stdout.fileno(), f"{json.dumps(arrival)}\n".encode())
    handler.reply()


if __name__ == "__main__":
    Backend(record_and_reply, port=int(sys.argv[1]))
    threading.Event().wait()
