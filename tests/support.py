"""What many tests share."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.bench.clock import VirtualLoop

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


def on_virtual_clock(work):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(work)
