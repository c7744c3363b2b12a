"""What one listener heard of one talk burst."""

from dataclasses import dataclass

import numpy as np

from testbed.measure.delay import Estimate, estimate_delay
from testbed.measure.speech import Clip, Samples, from_pcm
from testbed.record.audio import SPEECH_RATE, Recording

_BLOCKS_PER_SECOND = 100


@dataclass(frozen=True)
class Hearing:
    problem: str | None
    """Why it does not count as heard."""
    mouth_to_ear_ms: float | None = None
    front_clipping_ms: float | None = None
    frames_lost: int | None = None
    frames_twice: int | None = None
    frames_by_broadcast: int | None = None

    @property
    def heard(self) -> bool:
        return self.problem is None


def hear(clip: Clip, spoken_at: float, recording: Recording, least_share: float) -> Hearing:
    """Heard means that the estimator finds the clip, and that at least this share of its frames was played."""
    problem = latency = clipping = lost = twice = by_broadcast = None
    if recording.frames is not None:
        frames = [frame for frame in recording.frames if frame.time >= spoken_at]
        played = len({(frame.ssrc, frame.sequence) for frame in frames})
        lost, twice = max(0, clip.frames - played), len(frames) - played
        by_broadcast = sum(frame.broadcast for frame in frames)
        if not played or played < least_share * clip.frames - 1e-9:
            problem = f"{played} of {clip.frames} speech frames were played"
    if recording.pcm is not None and not problem:
        samples = from_pcm(recording.pcm)
        estimate = estimate_delay(clip.samples, SPEECH_RATE, samples, recording.rate)
        if estimate.delay_ms is None:
            problem = "the recording does not hold the speech"
        else:
            latency = round(estimate.delay_ms + 1000 * round(recording.start - spoken_at, 6), 3)
            clipping = _front_clipping(clip, samples, recording.rate, estimate)
    return Hearing(problem, latency, clipping, lost, twice, by_broadcast)


def _levels(samples: Samples, rate: int) -> Samples:
    size = rate // _BLOCKS_PER_SECOND
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", blocks, blocks) / size), np.float32)


def _front_clipping(clip: Clip, samples: Samples, rate: int, estimate: Estimate) -> float:
    """From the first speech in the clip to the first of it that came out."""
    shift = round(estimate.segments[0].delay_ms * rate / 1000)
    said = _levels(clip.samples, SPEECH_RATE)
    out = _levels(np.pad(samples, (max(0, -shift), 0))[max(0, shift) :], rate)[: len(said)]
    speech = np.flatnonzero(said[: len(out)] > 0.1 * said.max())
    gains = out[speech] / said[speech]
    present = speech[gains > 0.1 * np.percentile(gains, 75)]
    return float(present[0] - speech[0]) * 1000 / _BLOCKS_PER_SECOND
