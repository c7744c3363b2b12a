"""What happens to samples between the eNodeB and one UE: a flat loss, and white noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..srsran.cell_files import MBSFN_SUBFRAMES, MSP_MS

Samples = NDArray[np.complex64]

BLOCK_SECONDS = 0.001
NOISE_RMS = 0.001
"""About 40 dB below srsenb's downlink. Without noise no attenuation would lose anything."""
_NOISE_BLOCKS = 257
_FIRST_SUBFRAME_BLOCK = 4  # srsenb sends 4 ms ahead of what it receives
_MCCH_SUBFRAME = 1


class Noise:
    """Cut at random from a table, since drawing it afresh would cost more than all the rest."""

    def __init__(self, size: int, seed: int) -> None:
        self._size = size
        self._rng = np.random.default_rng(seed)
        parts = self._rng.standard_normal(2 * size * _NOISE_BLOCKS, np.float32) * np.float32(NOISE_RMS / np.sqrt(2))
        self._table: Samples = parts.view(np.complex64)
        self._starts: list[int] = []

    def block(self) -> Samples:
        if not self._starts:
            self._starts = self._rng.integers(0, len(self._table) - self._size, 4096).tolist()
        start = self._starts.pop()
        return self._table[start : start + self._size]


@dataclass(frozen=True)
class Path:
    gain: float = 1.0
    broadcast: bool = True
    """Without it the UE is at the edge of the MBSFN area: it has the cell, but cannot decode the PMCH."""

    def downlink(self, block: Samples, number: int) -> Samples:
        """`number` counts the eNodeB's blocks from 0."""
        subframe = (number - _FIRST_SUBFRAME_BLOCK) % MSP_MS
        # srsue hangs if it misses the MCCH, so that subframe gets through.
        if not self.broadcast and subframe % 10 in MBSFN_SUBFRAMES and subframe != _MCCH_SUBFRAME:
            block = block.copy()
            block[len(block) // 6 :] = 0  # all but the two control symbols
        return self.uplink(block)

    def uplink(self, block: Samples) -> Samples:
        return block if self.gain == 1 else block * np.float32(self.gain)
