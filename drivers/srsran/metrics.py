"""srsue's state and measurements, from its console. Its metrics file is its standard output, so they come live."""

import math
import re

from testbed.record.trial import Scalar

_ROW = re.compile(r"\d+;0;")  # of the first carrier
_COLUMNS = {"rsrp_dbm": ("rsrp", 1.0), "snr_db": ("dl_snr", 1.0), "bler": ("dl_bler", 0.01)}
_STATES = {"RRC Connected": "connected", "RRC IDLE": "idle"}


class UeWatch:
    def __init__(self) -> None:
        self.rrc_state: str | None = None
        self._header: list[str] = []
        self._measured: dict[str, Scalar] = {}

    def read(self, line: str) -> None:
        if line.startswith("time;"):
            self._header = line.split(";")
        elif _ROW.match(line):
            self._read_row(line.split(";"))
        elif line in _STATES:
            self.rrc_state = _STATES[line]

    def _read_row(self, cells: list[str]) -> None:
        if len(cells) != len(self._header):  # another thread's line cut into it
            return
        row = {name: _number(cell) for name, cell in zip(self._header, cells, strict=True)}
        values = {name: (row.get(column), scale) for name, (column, scale) in _COLUMNS.items()}
        if not row.get("rsrp"):  # it writes zeros when it has measured nothing
            values = {}
        elif not row.get("dl_brate") and not row.get("dl_bler"):  # no blocks, so no error rate
            del values["bler"]
        self._measured = {name: round(value * scale, 4) for name, (value, scale) in values.items() if value is not None}

    def readings(self) -> dict[str, Scalar]:
        return ({"rrc_state": self.rrc_state} if self.rrc_state else {}) | self._measured


def _number(cell: str) -> float | None:
    try:
        value = float(cell)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
