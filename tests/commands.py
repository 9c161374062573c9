"""Several commands in one process that is set up as the script's own, which saves their imports."""

import json
import os
import subprocess
import sys

from . import cases

_SCRIPT = """
import shlex, sys
from jaxepi.cli.app import run
from jaxepi.cli.process import own_process

with own_process():
    for line in sys.argv[1:]:
        try:
            run([*shlex.split(line), "--json"])
        except SystemExit as ended:
            assert not ended.code, line
        print(end="\\0")
"""


def in_one_process(lines, then="", **variables):
    """The JSON that each command prints, and then that of any code that is to follow them."""
    # The suite's cache is inherited. Its threshold is not, since a user's cache keeps everything.
    settings = os.environ | {"PYTHONPATH": str(cases.ROOT)} | variables
    settings.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", None)
    command = [sys.executable, "-c", _SCRIPT + then, *lines]
    ran = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=1800)
    assert ran.returncode == 0, ran.stderr
    assert "Traceback" not in ran.stderr
    return [json.loads(text) for text in ran.stdout.split("\0") if text]
