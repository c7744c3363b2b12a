import json

import pytest
import soundfile

from testbed.measure.speech import SHIPPED_CLIPS
from tests.measure.channels import CLIPS, RATE, delayed, silence, stepped
from tests.support import command


def run(tmp_path, samples, *options):
    soundfile.write(tmp_path / "out.wav", samples, RATE)
    return command("delay", SHIPPED_CLIPS[0], tmp_path / "out.wav", *options)


def test_json_of_a_match(tmp_path):
    done = run(tmp_path, delayed(CLIPS[0].samples, 98.5), "--json")
    ms = pytest.approx(98.5, abs=0.01)
    segment = {"ref_start_ms": 0, "ref_end_ms": 2000, "delay_ms": ms}
    assert json.loads(done.stdout) == {"match": True, "delay_ms": ms, "segments": [segment], "method": "waveform"}
    assert done.returncode == 0


def test_text_gives_each_segment(tmp_path):
    lines = run(tmp_path, delayed(stepped(CLIPS[0].samples, 1200, 40), 100)).stdout.splitlines()
    assert [round(float(line.split()[-2])) for line in lines] == [100, 100, 140]


def test_silence_is_no_match(tmp_path):
    done = run(tmp_path, silence(2000), "--json")
    assert json.loads(done.stdout) == {"match": False, "delay_ms": None, "segments": [], "method": None}
    assert (done.returncode, done.stderr) == (1, "")


def test_an_empty_recording_is_bad_input(tmp_path):
    done = run(tmp_path, silence(0), "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "out.wav: the file is empty" in done.stderr
