"""Killing a run or one of its nodes, and looking at what is left. Its processes have a mark in their environment."""

import os
import re
import secrets
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support import eventually, trials_of

ORCHESTRATOR = "orchestrator"
ADDRESSES = {"cell": "192.0.2.1", "sip": "192.0.2.10", "bmsc": "192.0.2.11", "server": "192.0.2.12", "ue2": "10.45.0.3"}
CLEAN_WITHIN_SECONDS = 5


def each_process(read):
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            found[int(folder.name)] = read(folder)
    return found


class Run:
    def __init__(self, topology, out, campaign, arguments):
        self.out = out
        self._topology = topology
        self._mark = secrets.token_hex(8)
        line = [sys.executable, "-m", "testbed", "run", campaign, "--topology", topology, "--out", out, *arguments]
        self._said = out.with_name(f"{self._mark}.txt")
        with self._said.open("w") as said:
            self.process = subprocess.Popen(line, stdout=said, stderr=said, env=os.environ | {"TEST_MARK": self._mark})

    @property
    def said(self):
        return self._said.read_text()

    def processes(self):
        """Each one's environment."""
        environments = each_process(lambda folder: (folder / "environ").read_bytes().decode(errors="replace"))
        return {pid: environment for pid, environment in environments.items() if self._mark in environment}

    def node(self, name, address=None):
        """The first process of the program at the node's address, once it has a UDP port open.

        Until then an agent is only a spare, and one that dies is replaced.
        """
        local = re.compile(rf"{re.escape(address or ADDRESSES[name])}\s+/32 host LOCAL")
        for pid in sorted(self.processes()):
            with suppress(OSError):
                words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
                is_node = words[0] == "kamailio" or (words[0] == sys.executable and "agent" in words)
                if is_node and local.search(Path(f"/proc/{pid}/net/fib_trie").read_text()):
                    return pid if Path(f"/proc/{pid}/net/udp").read_text().count("\n") > 1 else None
        return None

    def finished(self):
        """The trials that are safely stored."""
        with suppress(OSError, ValueError):
            return [trial for trial in trials_of(self.out) if trial["outcome"] == "pass"]
        return []

    def until(self, condition, what):
        found = eventually(lambda: condition() or self.process.poll() is not None, 120)
        assert self.process.poll() is None, self.said
        assert found, f"there is still no sign of {what}"
        return found

    def kill(self, victim):
        """Returns the seconds until no process, namespace, lock or private directory of the run was left."""
        pid = self.process.pid if victim == ORCHESTRATOR else self.until(lambda: self.node(victim), victim)
        ours = self.processes()
        namespaces = {space for pid, space in _namespaces().items() if pid in ours} - {_namespaces()[os.getpid()]}
        run_ids = {found[1] for text in ours.values() if (found := re.search(r"TESTBED_RUN=(\w+)", text))}
        assert namespaces and run_ids

        def left():
            patterns = [f"mcptt-testbed.{name}.*" for name in (*run_ids, self._topology.stem)]
            files = [path for top in ("/tmp", "/run/lock") for name in patterns for path in Path(top).glob(name)]
            return [*self.processes(), *namespaces.intersection(_namespaces().values()), *files]

        os.kill(pid, signal.SIGKILL)
        killed = time.monotonic()
        assert eventually(lambda: not left()), (victim, left(), self.said)
        self.process.wait()
        return time.monotonic() - killed


def _namespaces():
    return each_process(lambda folder: os.readlink(folder / "ns" / "net"))


@contextmanager
def started(topology, out, *arguments, campaign="quickstart"):
    run = Run(topology, out, campaign, arguments)
    try:
        yield run
    finally:
        run.process.kill()
        run.process.wait()


def kill_at_random(topology, out, victim, rng, *arguments, after_a_trial=False, latest=1.5):
    """Start a run and kill it at a moment drawn from `rng`. Returns the seconds that the bench took to be clean."""
    with started(topology, out, "--trials", "1000", *arguments) as run:
        before = len(run.finished())
        if after_a_trial:
            run.until(lambda: len(run.finished()) > before, "a finished trial")
        else:
            run.until(lambda: run.node("cell" if victim == ORCHESTRATOR else victim), victim)
        time.sleep(rng.uniform(0, latest))
        finished = run.finished()
        seconds = run.kill(victim)
        assert run.finished()[: len(finished)] == finished
        if victim != ORCHESTRATOR:
            assert run.process.returncode == 3, run.said
            assert f"node {victim} died" in " ".join(run.said.split())
            assert "SIGKILL" in run.said
            assert "Traceback" not in run.said
            assert (out / "report.html").exists()
    return seconds
