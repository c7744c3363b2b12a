"""What can happen to speech on its way, for the tests and the benchmark of the delay estimator."""

import subprocess

import numpy as np
import pytest

from testbed.mcptt.media.amr_wb import AmrWbDecoder, AmrWbEncoder
from testbed.mcptt.media.codec import PcmuDecoder, PcmuEncoder
from testbed.measure.speech import SHIPPED_CLIPS, from_pcm, load_clip, read_wav, resample, to_pcm
from tests.needs import needs

RATE = 16000
AMR_WB_MS, PCMU_MS = 95 / 16, 1.0
CLIPS = [load_clip(path) for path in SHIPPED_CLIPS]


def silence(ms, rate=RATE):
    return np.zeros(round(ms * rate / 1000), np.float32)


def delayed(samples, ms, rate=RATE):
    return np.concatenate([silence(ms, rate), samples, silence(100, rate)])


def stepped(samples, at_ms, by_ms, rate=RATE):
    """A pause is put in at this place, or, for a negative step, speech is dropped."""
    at = round(at_ms * rate / 1000)
    return np.concatenate(
        [samples[:at], silence(max(by_ms, 0), rate), samples[at + len(silence(max(-by_ms, 0), rate)) :]]
    )


def muted(samples, from_ms, to_ms, rate=RATE):
    out = samples.copy()
    out[round(from_ms * rate / 1000) : round(to_ms * rate / 1000)] = 0
    return out


def noisy(samples, snr_db, seed=0):
    speech = samples[np.abs(samples) > 0.01 * np.abs(samples).max()]
    noise = np.random.default_rng(seed).standard_normal(len(samples)) * speech.std() * 10 ** (-snr_db / 20)
    return (samples + noise).astype(np.float32)


def _coded(samples, encoder, decoder, loss, seed):
    pcm, random = to_pcm(np.pad(samples, (0, 320 + -len(samples) % 320))), np.random.default_rng(seed)
    payloads = (encoder.encode(pcm[at : at + 640]) for at in range(0, len(pcm), 640))
    return from_pcm(b"".join(decoder.decode(None if random.random() < loss else payload) for payload in payloads))


def amr_wb(samples, loss=0.0, seed=0, mode=2):
    try:
        return _coded(samples, AmrWbEncoder(mode, True), AmrWbDecoder(True), loss, seed)
    except OSError:
        pytest.skip("the AMR-WB libraries are not installed")


def pcmu(samples, loss=0.0, seed=0):
    """The result is at 8 kHz."""
    return _coded(samples, PcmuEncoder(), PcmuDecoder(), loss, seed)


def codec2(samples, mode):
    """The result is at 8 kHz."""
    needs("c2enc", "c2dec")
    data = to_pcm(resample(samples, RATE, 8000))
    for program in ("c2enc", "c2dec"):
        data = subprocess.run([program, mode, "-", "-"], input=data, capture_output=True, check=True).stdout
    return from_pcm(data)


def spoken(text, voice, folder):
    needs("flite")
    subprocess.run(["flite", "-voice", voice, "-t", text, "-o", folder / "spoken.wav"], check=True)
    return resample(*read_wav(folder / "spoken.wav"), RATE)
