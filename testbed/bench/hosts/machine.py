"""One computer of the bench, with what a run holds there: a directory, locks and namespaces."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from testbed.bench.hosts.host import Host
from testbed.bench.hosts.journal import MARKER, Journal, run_directory
from testbed.bench.hosts.link import Link, LocalLink
from testbed.bench.hosts.locks import Locks, describe_owner
from testbed.bench.hosts.namespace import Namespaces
from testbed.bench.hosts.process import Process
from testbed.bench.topology import HostSpec
from testbed.record.errors import BenchError

# It holds configurations with keys, so a process stands by to remove it: on `done`, or after the programs that
# write there have had a moment to end, when the watchdog finds the orchestrator gone.
_HOLD_DIRECTORY = (
    'mkdir -m 700 -- "$1" || exit; gone() { rm -rf -- "$1" || $2 rm -rf -- "$1"; exit; }; '
    """trap 'sleep 1; gone "$@"' TERM; echo made; read -r _; gone "$@" """
)


@dataclass(frozen=True)
class Run:
    """What all the machines of one run share."""

    journal: Journal
    fail: Callable[[BenchError], object]
    redact: Callable[[str], str] = str
    wait: float = 0
    """Seconds to wait for a lock that another run holds."""

    @cached_property
    def owner(self) -> str:
        return describe_owner(self.journal.run_id)


class Machine:
    def __init__(self, name: str, spec: HostSpec, link: Link, run: Run) -> None:
        self.name = name
        self.spec = spec
        self.link = link
        self.run = run
        self.host = Host(name, self)
        self.locks = Locks(self)
        self.namespaces = Namespaces(self)
        self.environment = {MARKER: run.journal.run_id, "TESTBED_PATH": "".join(f"{p}:" for p in spec.path)}
        self._directory: Process | None = None
        self._making = asyncio.Lock()

    @classmethod
    async def connect(cls, name: str, spec: HostSpec, run: Run) -> "Machine":
        if spec.ssh is None:
            return cls(name, spec, LocalLink(), run)
        from testbed.bench.hosts.ssh import SshLink

        return cls(name, spec, await SshLink.connect(name, spec), run)

    async def run_directory(self) -> str:
        path = run_directory(self.run.journal.run_id, self.name)
        async with self._making:
            if self._directory is None:
                command = ["bash", "--norc", "-c", _HOLD_DIRECTORY, "hold", path, "sudo -n" * self.spec.sudo]
                self._directory = await self.host.start(command, name="the run directory's keeper")
            await self._directory.wait_for("^made$", 30)
        return path

    async def close(self) -> bool:
        """Whether everything is known to have gone."""
        await self.namespaces.close()
        kept = [self._directory, *self.locks.processes]
        await self.host.stop_all(but=kept)
        tidy = True
        if self._directory:
            self._directory.write(b"done\n")
            tidy = await self._directory.wait() == 0
        await self.locks.release_all()
        await self.link.close()
        return tidy and not self.link.lost
