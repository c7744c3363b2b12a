"""What a run has begun, written down before it begins, so that a later one can clean up after a crash.

Every process of a run, and so every child of one, has the run's id in its environment. That finds them all, and
never mistakes another process that has been given the same number. A live run holds a lock on its journal.
"""

import fcntl
import itertools
import json
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from testbed.bench.topology import HostSpec
from testbed.record.errors import BenchError

FORMAT = 1
MARKER = "TESTBED_RUN"


def journal_folder() -> Path:
    folder = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "mcptt-testbed")
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    # A nightly job's account often has no home.
    return (
        folder if folder.is_absolute() and os.access(nearest, os.W_OK) else Path(f"/tmp/mcptt-testbed-{os.geteuid()}")
    )


def mark(run_id: str, host: str, of_lock: bool = False) -> str:
    """The value of MARKER. Locks have their own, since they must be the last to go."""
    return f"{run_id}.{host}" + ".lock" * of_lock


def run_directory(run_id: str, host: str) -> str:
    # Short, for the sake of Unix sockets' names.
    return f"/tmp/mcptt-testbed.{run_id}.{host}"


class Journal:
    def __init__(self) -> None:
        self.run_id = secrets.token_hex(6)
        self._file: IO[str] | None = None
        self._numbers = itertools.count(1)
        self._promised: set[int] = set()
        self._path = journal_folder() / f"{self.run_id}.jsonl"

    def visit(self, host: str, spec: HostSpec) -> None:
        self._write({"host": host, "spec": spec.model_dump(mode="json", exclude_defaults=True)})

    def promise(self, host: str, command: Sequence[str], privileged: bool) -> Callable[[], None]:
        number = next(self._numbers)
        self._write({"undo": number, "on": host, "command": list(command), "privileged": privileged})
        self._promised.add(number)

        def withdraw() -> None:
            if number in self._promised and self._file:
                self._promised.remove(number)
                self._write({"withdrawn": number})

        return withdraw

    def close(self, tidy: bool) -> None:
        """Unless all is known to be tidy, the journal stays for the next run."""
        if self._file:
            if tidy and not self._promised:
                self._path.unlink(missing_ok=True)
            self._file.close()
            self._file = None

    def _write(self, entry: dict[str, Any]) -> None:
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                # It gets its name only once it is locked, or it could be taken for a dead run's.
                unnamed = self._path.with_suffix(".new")
                self._file = open(os.open(unnamed, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8")  # noqa: SIM115
                fcntl.flock(self._file, fcntl.LOCK_EX)
                self._file.write(json.dumps({"format": FORMAT, "process": os.getpid()}) + "\n")
                unnamed.rename(self._path)
            self._file.write(json.dumps(entry) + "\n")
            self._file.flush()
        except OSError as error:
            advice = "set XDG_STATE_HOME to a folder that you can write to"
            raise BenchError(f"cannot keep a journal in {self._path.parent}: {error.strerror}; {advice}") from None


@dataclass(frozen=True)
class Undo:
    host: str
    command: list[str]
    privileged: bool


@dataclass
class DeadRun:
    path: Path
    hosts: dict[str, HostSpec] = field(default_factory=dict)
    undo: dict[int, Undo] = field(default_factory=dict)

    @property
    def run_id(self) -> str:
        return self.path.stem


def dead_runs() -> Iterator[DeadRun]:
    """Each is held while it is looked at, so two cleaners never work on the same one."""
    for path in sorted(journal_folder().glob("*.jsonl")):
        if not re.fullmatch("[0-9a-f]{12}", path.stem):
            continue
        try:
            file = path.open(encoding="utf-8", errors="replace")
        except OSError:  # its run has just ended
            continue
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            # It holds commands to run, so only our own will do.
            if path.exists() and os.fstat(file.fileno()).st_uid == os.geteuid() and (run := _read(path, file)):
                yield run


def _read(path: Path, lines: Iterable[str]) -> DeadRun | None:
    run = DeadRun(path)
    for line in lines:
        try:
            match json.loads(line):
                case {"format": number} if number != FORMAT:
                    return None  # a later release's, which will clean up after itself
                case {"host": str(name), "spec": spec}:
                    run.hosts[name] = HostSpec.model_validate(spec)
                case {"undo": int(number), "on": str(host), "command": list(command), "privileged": bool(privileged)}:
                    if command and all(isinstance(word, str) for word in command):
                        run.undo[number] = Undo(host, command, privileged)
                case {"withdrawn": int(number)}:
                    run.undo.pop(number, None)
        except (ValueError, RecursionError):  # half a line: what it announced was never begun
            continue
    return run
