"""A running `valetgate demo`, known only by what it prints."""

import os
import re

from support.gateway import BINARY
from support.processes import Process, wait_for


class Demo(Process):
    timeout = 20

    def __init__(self, folder):
        # The space is a test of the quoting in the printed commands.
        self.temporary = folder / "temporary files"
        self.temporary.mkdir()
        env = {**os.environ, "TMPDIR": str(self.temporary)}
        super().__init__("demo", [BINARY, "demo", "--listen", "127.0.0.1:0"], folder, env=env)

    def start(self):
        def has_greeted():
            assert self.running, self.stderr
            return "Press Ctrl-C" in self.stdout

        super().start()
        wait_for(has_greeted, "the demo to start", timeout=self.timeout)
        self.url = re.search(r"running at (http://[^,]+)", self.stdout)[1]
        *self.commands, self.application_url = re.findall(r"^\d\. .*\n\n(.*)", self.stdout, re.MULTILINE)
        self.facts = dict(re.findall(r"^  (\w+(?: \w+)?)  +(.*)", self.stdout, re.MULTILINE))
        return self
