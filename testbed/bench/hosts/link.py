"""The one thing in which machines differ: how a command gets started there, with its three pipes."""

import asyncio
import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from testbed.record.errors import BenchError


class Listener(Protocol):
    def output(self, data: bytes) -> None: ...

    def errors(self, data: bytes) -> None: ...

    def exited(self) -> None:
        """The command has ended, but children of its may still hold the pipes."""

    def ended(self, status: int | None) -> None:
        """After the last output. A negative status is a signal, and None means that the link was lost."""


class Child(Protocol):
    def write(self, data: bytes) -> None: ...

    def end_input(self) -> None: ...

    def abandon(self) -> None:
        """Close the pipes, which ends a command that is well. `ended` follows."""


class Link(Protocol):
    @property
    def silence(self) -> float:
        """Seconds without a heartbeat after which commands end themselves. 0 where a dead peer closes the pipes."""

    @property
    def lost(self) -> bool: ...

    async def spawn(self, command: Sequence[str], listener: Listener, sudo: bool) -> Child:
        """Start a command as the leader of a new process group."""

    async def close(self) -> None: ...


SUDO = ("sudo", "-n", "--", "setsid", "--wait")


class LocalLink:
    silence = 0.0
    lost = False

    async def spawn(self, command: Sequence[str], listener: Listener, sudo: bool) -> Child:
        line = [*SUDO, *command] if sudo else command
        try:
            # Its own session also keeps Ctrl-C away from it: nodes are stopped in order.
            _, child = await asyncio.get_running_loop().subprocess_exec(
                lambda: _LocalChild(listener), *line, start_new_session=True
            )
        except OSError as error:
            raise BenchError(f"cannot start {line[0]}: {error.strerror}") from None
        # Linux schedules sessions against each other first, so `nice` on the orchestrator would not reach a new one.
        if (niceness := os.nice(0)) < 0:
            with suppress(OSError):
                Path(f"/proc/{child.pid}/autogroup").write_text(str(niceness))
        return child

    async def close(self) -> None:
        pass


class _LocalChild(asyncio.SubprocessProtocol):
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.pid: int | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.SubprocessTransport)
        self._transport = transport
        self.pid = transport.get_pid()

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        (self._listener.output if fd == 1 else self._listener.errors)(data)

    def process_exited(self) -> None:
        self._listener.exited()
        self._kill_group()
        self.end_input()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport.close()
        self._listener.ended(self._transport.get_returncode())

    def write(self, data: bytes) -> None:
        stdin = self._transport.get_pipe_transport(0)
        if isinstance(stdin, asyncio.WriteTransport) and not stdin.is_closing():
            stdin.write(data)

    def end_input(self) -> None:
        if stdin := self._transport.get_pipe_transport(0):
            stdin.close()

    def abandon(self) -> None:
        if self._transport.get_returncode() is None:
            self._kill_group()
        for fd in range(3):
            if pipe := self._transport.get_pipe_transport(fd):
                pipe.close()

    def _kill_group(self) -> None:
        assert self.pid
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
