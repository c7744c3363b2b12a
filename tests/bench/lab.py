"""Real OpenSSH servers and networks for tests, made with util-linux and iproute2 and not with the code under test."""

import getpass
import os
import re
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from testbed.bench.bench import Bench
from testbed.bench.settings import Settings
from testbed.bench.topology import Topology
from tests.needs import installed
from tests.support import REPOSITORY, eventually, free_port

TAG = "TESTBED_TEST_TAG"
"""In the environment of everything that a test starts, however indirectly."""
_WITH_THE_TEST = ["setpriv", "--pdeathsig", "KILL"]


@asynccontextmanager
async def bench_with(hosts=None, nodes=None, **options):
    """A bench whose hosts and sites are used directly, with no driver."""
    ues = [{"driver": "mcptt-client"}]
    bench = Bench(
        Topology.model_validate({"format": 1, "hosts": hosts or {}, "nodes": nodes or {}, "ues": ues}), **options
    )
    bench.settings = Settings(clock="wall")
    try:
        yield bench
    finally:
        await bench.down()


def processes_of_runs(tag):
    """Command lines by process id: of all that has the test's tag and was started by a bench. Zombies have none."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            environment = (folder / "environ").read_bytes().split(b"\0")
            if f"{TAG}={tag}".encode() in environment and any(v.startswith(b"TESTBED_RUN=") for v in environment):
                found[int(folder.name)] = (folder / "cmdline").read_bytes().replace(b"\0", b" ").decode()
    return found


def assert_nothing_is_left(tag):
    assert eventually(lambda: not processes_of_runs(tag), 5), processes_of_runs(tag)


def make_key(path, kind="ed25519"):
    subprocess.run(["ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path], check=True)
    return " ".join(Path(f"{path}.pub").read_text().split()[:2])


class Sshd:
    """As root it has its own processes and /run, as another machine would, and it may have its own clock."""

    def __init__(self, folder, user_key, tag, address="127.0.0.1", enter=(), clock_ahead=0):
        folder.mkdir()
        self.folder, self.address, self.port = folder, address, free_port()
        self.keys = {kind: make_key(folder / kind, kind) for kind in ("ed25519", "ecdsa")}
        self.known_as = f"[{address}]:{self.port}"
        self.destination = f"{getpass.getuser()}@{address}:{self.port}"
        (folder / "authorized").write_text(user_key)
        (folder / "config").write_text(
            f"ListenAddress {address}:{self.port}\nHostKey {folder}/ed25519\nHostKey {folder}/ecdsa\n"
            f"AuthorizedKeysFile {folder}/authorized\nUsePAM no\nStrictModes no\nPasswordAuthentication no\n"
            f"PidFile none\nSetEnv HOME={folder} {TAG}={tag} PYTHONPATH={REPOSITORY}\n"
        )
        line = [installed("sshd"), "-D", "-e", "-f", folder / "config"]
        if os.geteuid() == 0:
            clock = ["--time", f"--monotonic={clock_ahead}"] if clock_ahead else []
            own_run = 'mount -t tmpfs run /run && mkdir -m 755 /run/sshd && mkdir -m 1777 /run/lock && exec "$@"'
            line = ["unshare", "--pid", "--kill-child", "--mount-proc", *clock, "sh", "-c", own_run, "sh", *line]
        with (folder / "log").open("w") as log:
            self._process = subprocess.Popen([*_WITH_THE_TEST, *enter, *line], stdin=subprocess.DEVNULL, stderr=log)
        eventually(lambda: "listening" in self.log or self._process.poll() is not None)
        if "listening" not in self.log:
            self.stop()
            pytest.skip(f"sshd does not start here: {self.log}")

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def known_host(self, kind="ed25519"):
        return f"{self.known_as} {self.keys[kind]}\n"

    def host(self, **more):
        return {"ssh": self.destination, "python": sys.executable, **more}

    def stop(self):
        self._process.kill()
        self._process.wait()


class Lan:
    """An Ethernet with no way out. The orchestrator's machine has the bridge, and the others a cable each."""

    def __init__(self):
        self._holders = []
        self.enter = self._namespace()
        self.ip(self.enter, "link add lan type bridge", "addr add 192.0.2.100/24 dev lan", "link set lan up")

    def machine(self, name, *addresses):
        enter = self._namespace()
        cable = f"link add {name} type veth peer name eth0 netns {self._holders[-1].pid}"
        self.ip(self.enter, cable, f"link set {name} master lan up")
        self.ip(enter, *(f"addr add {address}/24 dev eth0" for address in addresses), "link set eth0 up")
        return enter

    def freeze(self, name):
        """Packets vanish, and neither end is told."""
        self.ip(self.enter, f"link set {name} nomaster")

    def thaw(self, name):
        self.ip(self.enter, f"link set {name} master lan")

    def ip(self, enter, *commands):
        line = [*enter, installed("ip"), "-batch", "-"]
        subprocess.run(line, input="\n".join(commands) + "\n", text=True, check=True)

    def close(self):
        for holder in self._holders:
            holder.communicate()

    def _namespace(self):
        line = ["unshare", "--net", "sh", "-c", "echo made; cat"]
        self._holders.append(subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert self._holders[-1].stdout.readline() == b"made\n"
        enter = ["nsenter", f"--net=/proc/{self._holders[-1].pid}/ns/net", "--"]
        self.ip(enter, "link set lo up")
        return enter


class Orchestrator:
    """`testbed` in the background, in a session of its own as at a terminal."""

    def __init__(self, folder, *arguments, enter=()):
        self._said = folder / f"said-{time.monotonic_ns()}"
        line = [*_WITH_THE_TEST, *enter, sys.executable, "-m", "testbed", *map(str, arguments)]
        with self._said.open("w") as said:
            self.process = subprocess.Popen(line, stdout=said, stderr=said, cwd=folder, start_new_session=True)

    @property
    def said(self):
        return self._said.read_text()

    def wait_until(self, condition):
        eventually(lambda: condition() or self.process.poll() is not None, 120)
        assert condition(), self.said

    def wait_for(self, pattern):
        self.wait_until(lambda: re.search(pattern, self.said))

    def finish(self):
        return self.process.wait(timeout=240)
