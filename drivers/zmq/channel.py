"""What happens to samples between the eNodeB and one UE: a flat loss, and white noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]

BLOCK_SECONDS = 0.001
NOISE_RMS = 0.001
"""About 40 dB below srsenb's downlink. Without noise no attenuation would lose anything."""
_NOISE_BLOCKS = 257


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
    unicast: bool = True
    broadcast: bool = True

    def downlink(self, block: Samples, number: int) -> Samples:
        return self.uplink(block)

    def uplink(self, block: Samples) -> Samples:
        gain = self.gain * self.unicast
        return block if gain == 1 else block * np.float32(gain)
