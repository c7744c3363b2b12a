"""The point that a resumed run goes back to: how long each growing file was when its trials were last whole."""

import json
import os
from pathlib import Path

from testbed.record.errors import BadInput
from testbed.record.writing import write_whole
from testbed.results.folder import CAPTURE_INDEX, TRIALS, WARMUPS

FORMAT = 1


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / "checkpoint.json"
        self._sizes: dict[str, int] = {}
        self._grown: set[Path] = set()

    def touch(self, path: Path) -> None:
        """Call before appending to a file."""
        if path.name not in self._sizes and path not in self._grown:
            path.unlink(missing_ok=True)  # begun after the last checkpoint, by a run that died
        self._grown.add(path)

    def save(self, clock: float) -> None:
        # The data first, or after a power cut the checkpoint could promise more than the disk has.
        for path in self._grown:
            with path.open("ab") as file:
                os.fsync(file.fileno())
                self._sizes[path.name] = file.tell()
        self._grown.clear()
        write_whole(self._path, json.dumps({"format": FORMAT, "clock": clock, "sizes": self._sizes}) + "\n")

    def roll_back(self) -> float:
        """Cut off whatever was written after the checkpoint. Returns its time on the run's clock."""
        try:
            saved = json.loads(self._path.read_bytes())
            clock, sizes = float(saved["clock"]), {Path(name).name: int(size) for name, size in saved["sizes"].items()}
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise BadInput(f"cannot resume {self._folder}: its {self._path.name} is missing or damaged") from None
        found = {name: (self._folder / name).stat().st_size for name in sizes if (self._folder / name).exists()}
        if found.get(TRIALS, 0) < sizes.get(TRIALS, 0):
            raise BadInput(f"cannot resume {self._folder}: trials have been removed from its {TRIALS}")
        # A capture that was deleted to make room starts again.
        self._sizes = {name: sizes[name] for name in found if found[name] >= sizes[name]}
        for name, size in ({TRIALS: 0, WARMUPS: 0, CAPTURE_INDEX: 0} | self._sizes).items():
            if (self._folder / name).exists():
                os.truncate(self._folder / name, size)
        return clock
