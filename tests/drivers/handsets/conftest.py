import sys

import pytest

from tests.drivers.handsets.stand_ins import Board, Rig
from tests.support import write_program


@pytest.fixture
def install(tmp_path):
    """Writes a stand-in program, which runs in the test's folder."""

    def write(name, script):
        (tmp_path / "bin").mkdir(exist_ok=True)
        write_program(tmp_path / "bin" / name, f"cd '{tmp_path}'\n{script}")

    return write


@pytest.fixture
def rig(monkeypatch):
    rig = Rig()
    monkeypatch.setitem(sys.modules, "sounddevice", rig)
    return rig


@pytest.fixture
def board(rig):
    board = Board(rig.key)
    yield board
    board.unplug()


@pytest.fixture
def rts(rig, board, monkeypatch):
    """A serial port whose RTS line works the rig's relay. A pseudo-terminal has no such line of its own."""
    monkeypatch.setattr("serial.Serial._update_rts_state", lambda port: rig.key(port.rts))
    return board.device
