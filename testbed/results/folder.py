"""The result folder. `run.json` and `trials.jsonl` are the record; every other output is derived from them."""

import json
import logging
import platform
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from testbed import __version__
from testbed.record.errors import BadInput
from testbed.record.observation import Observation
from testbed.record.trial import Point, TrialRecord
from testbed.results.capture import Capture
from testbed.results.run import RunInfo, point_label
from testbed.results.summary import summarise


class ResultFolder:
    def __init__(self, path: Path, info: RunInfo) -> None:
        self.path = path
        self.info = info
        self.nodes = path / "nodes"
        self._captures: dict[Path, Capture] = {}
        self._epoch = 0.0

    @classmethod
    def create(cls, path: Path, info: RunInfo) -> "ResultFolder":
        if (path / "run.json").exists():
            raise BadInput(f"{path} already holds a run; choose another folder with --out")
        ours = {
            "mcptt-testbed": __version__,
            "python": platform.python_version(),
            "system": platform.platform(),
        }
        started = datetime.now().astimezone().isoformat(timespec="seconds")
        folder = cls(path, replace(info, started=started, versions={"testbed": ours}))
        try:
            path.mkdir(parents=True, exist_ok=True)
            folder._write_json("run.json", folder.info.to_json())
            (path / "trials.jsonl").touch()
        except OSError as error:
            raise BadInput(f"cannot write results to {path}: {error.strerror}") from None
        return folder

    def set_clock(self, now: float) -> None:
        """Tie the bench's clock to the calendar, for captures."""
        self._epoch = time.time() - now

    @contextmanager
    def logging(self) -> Iterator[None]:
        handler = logging.FileHandler(self.path / "run.log", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
        logger = logging.getLogger("testbed")
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            handler.close()

    def note_versions(self, node: str, versions: dict[str, str]) -> None:
        if versions and self.info.versions.get(node) != versions:
            self.info.versions[node] = versions
            self._write_json("run.json", self.info.to_json())

    def capture_path(self, procedure: str, point: Point) -> Path:
        name = "_".join([procedure, *(f"{key}={value}" for key, value in point.items())])
        return self.path / (re.sub(r"[^\w.=-]", "-", name)[:200] + ".pcapng")

    def add(self, record: TrialRecord, observations: list[Observation]) -> None:
        if observations:
            path = self.capture_path(record.procedure, record.point)
            if path not in self._captures:
                comment = f"{record.procedure} {point_label(record.point)}; radio: {self.info.radio}"
                self._captures[path] = Capture(path, comment)
            self._captures[path].write(observations, self._epoch)
        if record.number or record.outcome != "pass":
            with (self.path / "trials.jsonl").open("a", encoding="utf-8") as file:
                file.write(json.dumps(record.to_json()) + "\n")

    def records(self) -> Iterator[TrialRecord]:
        with (self.path / "trials.jsonl").open(encoding="utf-8") as file:
            for line in file:
                if line.endswith("\n"):  # a killed run may leave half a line
                    yield TrialRecord.from_json(json.loads(line))

    def finish(self, stopped: str | None) -> dict[str, Any]:
        """Write the outputs, and return the summary."""
        self.info.stopped = stopped
        self._write_json("run.json", self.info.to_json())
        summary = summarise(self.info, self.records())
        self._write_json("summary.json", summary)
        return summary

    def _write_json(self, name: str, data: dict[str, Any]) -> None:
        partial = self.path / f".{name}.partial"
        partial.write_text(json.dumps(data, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        partial.replace(self.path / name)
