"""What many tests share."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from testbed.bench.clock import new_loop

REPOSITORY = Path(__file__).parent.parent
SHARED_DATA = Path(os.environ.get("TESTBED_DATA", REPOSITORY.parent / "shared" / "data"))


def shared_data(name):
    """A file or folder of the test data that is kept outside the repository."""
    if not (SHARED_DATA / name).exists():
        pytest.skip(f"{name} is not in {SHARED_DATA}; set TESTBED_DATA to where the test data is")
    return SHARED_DATA / name


def command(*arguments, **options):
    """Run `testbed` as a user would."""
    line = [sys.executable, "-m", "testbed", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, **{"timeout": 300, **options})


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def trials_of(folder):
    return [json.loads(line) for line in (folder / "trials.jsonl").read_text().splitlines()]


def shipped_topology(name):
    return yaml.safe_load((REPOSITORY / "topologies" / f"{name}.yaml").read_text())


def write_program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(condition, seconds=60):
    """The condition's value, as soon as it is true or else when the time is up."""
    deadline = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return result


def _on_clock(clock, work):
    with asyncio.Runner(loop_factory=lambda: new_loop(clock)) as runner:
        return runner.run(work)


def on_virtual_clock(work):
    return _on_clock("virtual", work)


def on_wall_clock(work):
    return _on_clock("wall", work)


def on_radio_clock(work):
    return _on_clock("radio", work)
