"""How much later speech comes out than it went in."""

from dataclasses import dataclass

import numpy as np

from testbed.measure.speech import Samples, resample

_LEAST_CORRELATION = 0.4


@dataclass(frozen=True)
class Segment:
    """A span of the reference over which the delay is constant."""

    ref_start_ms: float
    ref_end_ms: float
    delay_ms: float


@dataclass(frozen=True)
class Estimate:
    segments: tuple[Segment, ...]
    """Empty when the recording does not hold the reference."""

    @property
    def match(self) -> bool:
        return bool(self.segments)

    @property
    def delay_ms(self) -> float | None:
        """Of the longest segment."""
        longest = max(self.segments, key=lambda s: s.ref_end_ms - s.ref_start_ms, default=None)
        return longest.delay_ms if longest else None


def estimate_delay(reference: Samples, reference_rate: int, recording: Samples, rate: int) -> Estimate:
    """Both start at the same instant. A positive delay means that the recording is later."""
    reference = resample(reference, reference_rate, rate)
    size = 1 << (len(reference) + len(recording)).bit_length()
    correlation = np.abs(np.fft.irfft(np.fft.rfft(recording, size) * np.fft.rfft(reference, size).conj()))
    lag = int(correlation.argmax())
    if correlation[lag] <= _LEAST_CORRELATION * np.linalg.norm(reference) * np.linalg.norm(recording):
        return Estimate(())
    lag -= size * (lag > len(recording))
    return Estimate((Segment(0, 1000 * len(reference) / rate, 1000 * lag / rate),))
