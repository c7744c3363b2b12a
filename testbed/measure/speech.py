"""Speech clips: the shipped ones and users' own."""

from dataclasses import dataclass
from functools import cached_property
from math import gcd
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from testbed.record.audio import FRAME_SECONDS, SPEECH_RATE
from testbed.record.errors import BadInput

Samples = NDArray[np.float32]

SHIPPED_CLIPS = sorted((Path(__file__).parent / "clips").glob("*.wav"))


@dataclass(frozen=True, eq=False)
class Clip:
    name: str
    pcm: bytes
    """16-bit mono at 16 kHz."""

    @cached_property
    def samples(self) -> Samples:
        return from_pcm(self.pcm)

    @property
    def seconds(self) -> float:
        return len(self.pcm) / 2 / SPEECH_RATE

    @property
    def frames(self) -> int:
        return -(-len(self.pcm) // round(2 * SPEECH_RATE * FRAME_SECONDS))


def from_pcm(pcm: bytes) -> Samples:
    return np.frombuffer(pcm, np.int16).astype(np.float32) / np.float32(32768)


def resample(samples: Samples, rate: int, new_rate: int) -> Samples:
    if rate == new_rate:
        return samples
    from scipy.signal import resample_poly

    common = gcd(rate, new_rate)
    return np.asarray(resample_poly(samples, new_rate // common, rate // common), np.float32)


def read_wav(path: Path) -> tuple[Samples, int]:
    """Mono samples and their rate."""
    import soundfile

    try:
        with path.open("rb") as file:
            channels, rate = soundfile.read(file, dtype="float32", always_2d=True)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    except soundfile.LibsndfileError as error:
        raise BadInput(f"{path}: not a WAV file that can be read ({error.error_string})") from None
    return channels.mean(axis=1), rate


def load_clip(path: Path) -> Clip:
    samples = resample(*read_wav(path), SPEECH_RATE)
    return Clip(path.stem, np.clip(np.round(samples * 32768), -32768, 32767).astype(np.int16).tobytes())
