"""Commands on another machine. paramiko blocks, so threads do the waiting and hand everything to the loop."""

import asyncio
import queue
import shlex
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from signal import SIGKILL, Signals

import paramiko

from testbed.bench.hosts.link import SUDO, Child, Listener
from testbed.bench.hosts.ssh_login import log_in
from testbed.bench.hosts.wall import from_thread
from testbed.record.errors import BenchError

_HEARTBEAT_SECONDS = 0.25
_MOST_UNANSWERED = 12
_BROKEN = (paramiko.SSHException, OSError, EOFError)
# A shell stays above the command, because only that way is the signal that killed it told: as 128 and its number.
_REPORT_STATUS = ("sh", "-c", '"$@"; exit $?', "testbed")


class SshLink:
    silence = 2.5

    def __init__(self, name: str, destination: str) -> None:
        self.lost = False
        self._name = name
        self._destination = destination
        self._connections: list[list[paramiko.SSHClient]] = []
        self._opening = threading.Lock()
        self._closed = threading.Event()
        self._unanswered = 0

    @classmethod
    async def connect(cls, name: str, destination: str) -> "SshLink":
        link = cls(name, destination)
        try:
            transport = await asyncio.to_thread(link._log_in)
        except BaseException:
            await link.close()
            raise
        _in_thread(link._ask_for_life, transport)
        _in_thread(link._watch)
        return link

    async def spawn(self, command: Sequence[str], listener: Listener, sudo: bool) -> Child:
        line = shlex.join([*_REPORT_STATUS, *(SUDO if sudo else ["setsid"]), *command])
        try:
            return _Child(self, await asyncio.to_thread(self._execute, line), listener)
        except _BROKEN as error:
            raise BenchError(f"the link to host {self._name} was lost ({error or 'it hung up'})") from None

    async def close(self) -> None:
        self._close()

    def heard(self) -> None:
        self._unanswered = 0

    def _log_in(self) -> paramiko.Transport:
        try:
            clients = log_in(self._destination)
        except BenchError as error:
            raise BenchError(f"host {self._name}: {error}") from None
        self._connections.append(clients)
        if self._closed.is_set():
            self._close()
        return _transport(clients)

    def _execute(self, line: str) -> paramiko.Channel:
        with self._opening:
            if self._closed.is_set():
                raise EOFError("it stopped answering")
            for clients in reversed(self._connections):
                # A server allows only so many commands on one connection: ten, unless told otherwise.
                with suppress(paramiko.ChannelException):
                    channel = _transport(clients).open_session()
                    break
            else:
                channel = self._log_in().open_session()
        channel.exec_command(line)
        return channel

    def _ask_for_life(self, transport: paramiko.Transport) -> None:
        with suppress(*_BROKEN):
            while not self._closed.wait(_HEARTBEAT_SECONDS) and transport.is_active():
                transport.global_request("keepalive@openssh.com")
                self.heard()

    def _watch(self) -> None:
        """A pulled cable closes nothing, and TCP would wait for a quarter of an hour."""
        while not self._closed.wait(_HEARTBEAT_SECONDS):
            self._unanswered += 1
            if self._unanswered > _MOST_UNANSWERED:
                self.lost = True
                self._close()

    def _close(self) -> None:
        self._closed.set()
        for clients in self._connections:
            # The first hop's socket carries the others, and closing it frees whatever is stuck writing.
            for client in clients:
                with suppress(*_BROKEN):
                    client.close()


def _transport(clients: list[paramiko.SSHClient]) -> paramiko.Transport:
    if transport := clients[-1].get_transport():
        return transport
    raise EOFError


def _in_thread(work: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


class _Child:
    def __init__(self, link: SshLink, channel: paramiko.Channel, listener: Listener) -> None:
        self._link = link
        self._channel = channel
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._abandoned = False
        _in_thread(self._write)
        _in_thread(self._follow)

    def write(self, data: bytes) -> None:
        self._outbox.put(data)

    def end_input(self) -> None:
        self._outbox.put(None)

    def abandon(self) -> None:
        self._abandoned = True
        _in_thread(self._hang_up)

    def _hang_up(self) -> None:
        with suppress(*_BROKEN):
            self._channel.close()

    def _write(self) -> None:
        with suppress(*_BROKEN):
            while not self._channel.exit_status_ready():
                try:
                    data = self._outbox.get(timeout=_HEARTBEAT_SECONDS)
                except queue.Empty:
                    data = b"\n"
                if data is None:
                    self._channel.shutdown_write()
                    return
                self._channel.sendall(data)
            from_thread(self._loop, self._listener.exited)

    def _follow(self) -> None:
        errors = _in_thread(self._read, self._channel.recv_stderr, self._listener.errors)
        self._read(self._channel.recv, self._listener.output)
        errors.join()
        status: int | None = self._channel.recv_exit_status()
        if status == -1 and not self._abandoned:
            status, self._link.lost = None, True
        elif status == -1:
            status = -SIGKILL
        elif status and status - 128 in set(Signals):
            status = 128 - status
        from_thread(self._loop, self._listener.ended, status)
        self._hang_up()

    def _read(self, receive: Callable[[int], bytes], deliver: Callable[[bytes], None]) -> None:
        with suppress(*_BROKEN):
            while data := receive(1 << 18):
                self._link.heard()
                from_thread(self._loop, deliver, data)
