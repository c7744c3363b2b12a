"""How closely `talk-burst` recovers known delays from the stand-in sound card and handsets."""

import random
import sys
from unittest.mock import patch

from tests.drivers.handsets.bursts import bursts
from tests.drivers.handsets.stand_ins import Board, Rig, handsets
from tests.support import on_virtual_clock

RIGS = 40


def errors_of(rig):
    port = Board()
    sys.modules["sounddevice"] = rig
    with patch("serial.Serial._update_rts_state", lambda line: rig.key(line.rts)):
        [record] = on_virtual_clock(bursts(handsets("rts", port.device, permit_tone={"hz": round(rig.tone_hz, -1)})))
    port.unplug()
    return record.values["access_time"].ms - rig.access_ms, record.values["mouth_to_ear"].ms - rig.mouth_to_ear_ms


def main():
    draw = random.Random(1).uniform
    rigs = (
        Rig(draw(5, 60), draw(10, 100), draw(0, 20), draw(20, 900), draw(50, 700), tone_hz=draw(400, 2500))
        for _ in range(RIGS)
    )
    for name, errors in zip(("access time", "mouth to ear"), zip(*map(errors_of, rigs), strict=True), strict=True):
        print(f"{name}: worst error {max(map(abs, errors)):.2f} ms over {RIGS} rigs")


if __name__ == "__main__":
    main()
