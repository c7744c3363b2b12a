import os

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from testbed.measure.speech import load_clip, read_wav, resample
from testbed.record.errors import BadInput
from tests.measure.channels import CLIPS, RATE

SPEECH = CLIPS[0].samples


def test_the_shipped_clips_last_two_seconds():
    assert {(clip.seconds, clip.frames) for clip in CLIPS} == {(2.0, 100)}


@pytest.mark.parametrize("rate", [8000, 8001, 11025, 44100, 96000])
def test_resampling_keeps_a_tone_in_place_and_drops_what_would_alias(rate):
    def tone(hertz, rate):
        return np.sin(2 * np.pi * hertz / rate * np.arange(rate)).astype(np.float32)

    assert resample(tone(1234, rate), rate, RATE)[200:-200] == pytest.approx(tone(1234, RATE)[200:-200], abs=2e-3)
    assert np.abs(resample(tone(7000, RATE), RATE, 8000)[200:-200]).max() < 2e-3


@pytest.mark.parametrize(
    ("rate", "format", "subtype", "gains"),
    [
        (8000, "WAV", "ULAW", [1]),
        (8000, "WAV", "ALAW", [1]),
        (11025, "WAV", "PCM_U8", [1]),
        (22050, "WAV", "PCM_16", [0, 1]),
        (44100, "WAV", "PCM_24", [1, 1]),
        (48000, "WAV", "PCM_32", [1, -1]),
        (48000, "WAVEX", "FLOAT", [1, 1, 0, 0, 1, 1]),
        (96000, "RF64", "DOUBLE", [30000]),
        (192000, "FLAC", "PCM_16", [1]),
    ],
)
def test_any_usual_file_gives_the_same_clip(tmp_path, rate, format, subtype, gains):
    path = tmp_path / "équipe 1.wav"
    soundfile.write(path, np.outer(resample_poly(SPEECH, rate, RATE), gains), rate, subtype, format=format)
    clip = load_clip(path)
    assert (clip.name, clip.seconds) == ("équipe 1", 2.0)
    assert np.corrcoef(clip.samples, SPEECH)[0, 1] > 0.98


def test_a_file_cut_short_gives_what_it_holds(tmp_path):
    soundfile.write(tmp_path / "a.wav", SPEECH, RATE)
    os.truncate(tmp_path / "a.wav", 44 + 2 * RATE)
    assert len(read_wav(tmp_path / "a.wav")[0]) == RATE


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "not a file"),
        (os.mkfifo, "not a file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("north gate\n" * 99), "not an audio file"),
        (lambda path: path.write_bytes(b"RIFF\xff\xff\xff\xffWAVEfmt "), "not an audio file"),
        (lambda path: soundfile.write(path, SPEECH[:0], RATE), "no samples"),
        (lambda path: soundfile.write(path, SPEECH * 0, RATE), "silent"),
        (lambda path: soundfile.write(path, SPEECH * 0 + 0.2, RATE), "silent"),
        (lambda path: soundfile.write(path, SPEECH[8000:11000], RATE), "too short"),
        (lambda path: soundfile.write(path, SPEECH[8000:8009], RATE), "too short"),
        (lambda path: soundfile.write(path, np.tile(SPEECH, 31), RATE), "lasts 62.0 s, and the limit is 60 s"),
        (lambda path: soundfile.write(path, SPEECH, 1000), "rate is 1000 Hz"),
        (lambda path: soundfile.write(path, SPEECH * np.nan, RATE, "FLOAT"), "not numbers"),
    ],
)
def test_a_bad_clip_is_refused_with_its_cause(tmp_path, make, cause):
    make(tmp_path / "clip.wav")
    with pytest.raises(BadInput, match=rf"clip\.wav: .*{cause}"):
        load_clip(tmp_path / "clip.wav")
