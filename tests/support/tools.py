"""Other people's tools, which judge our files."""

import os
import subprocess
import sys
from pathlib import Path

from support.gateway import ROOT


def tool(*command, stdin="", status=0, cwd=ROOT):
    """Runs a tool, from the tests' virtual environment if it is there, and returns all that it printed."""
    env = {**os.environ, "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr
