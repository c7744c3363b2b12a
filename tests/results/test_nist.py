import math
from contextlib import suppress
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.record.errors import BadInput
from testbed.results.nist import read_nist
from tests.support import shared_data

HEAD = "Timestamp,Filename,m2e_latency,channels\n"
ROWS = "01-Mar-2026 02:00:02,café,0.2285,(rx_voice)\n01-Mar-2026 02:00:05,café,0.231,(rx_voice;PTT_signal)\n"
CLEAN = HEAD + ROWS
EUROPEAN = CLEAN.replace("(rx_voice;PTT_signal)", '"(rx_voice|PTT_signal)"').replace(",", ";").replace("0.", "0,")


def read(directory, content):
    (path := directory / "m2e.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_nist(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        EUROPEAN,
        CLEAN.upper(),
        "Mouth to ear, bench 2\n\n" + CLEAN + ",,,\n\n",
        "# m2e_latency\n" + CLEAN,
        CLEAN + "Average,,0.22975,\n",
        HEAD + ROWS.replace("\n", "\n" + HEAD, 1),
        HEAD + ",name,,\n" + ROWS,
        HEAD + ",,-,\n" + ROWS,
        "clip,m2e_latency\n,[ms]\na,228.5\nb,231\n",
        "M2E latency (ms)\n228.5\n231\n",
        "m2e_latency\n228.5 ms\n2.31E-01\n",
        "m2e_latency\n0,2285\n0,231\n".replace("0,2285", '"0,2285"').replace("0,231", '"0,231"'),
        "0.228,0.229\n0.231,0.231\n",
    ],
)
def test_files_as_people_save_them_read_the_same(tmp_path, content):
    assert read(tmp_path, content) == [228.5, 231]


def test_a_trial_without_a_result_is_missed(tmp_path):
    assert read(tmp_path, CLEAN.replace("0.2285", "nan")) == [math.inf, 231]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no trials"),
        (HEAD, "no trials"),
        (CLEAN.replace("m2e_latency", "delay"), "column m2e_latency"),
        (CLEAN.replace("0.231", "slow"), r"m2e.csv:3: .*'slow'"),
        (CLEAN.replace("0.231", "0,231"), "m2e.csv:3: .*decimal comma"),
        (CLEAN + "01-Mar-2026 02:00:08,caf", "m2e.csv:4: the row ends"),
        ("m2e_latency\n228.5\n231\n", "milliseconds"),
        ("m2e_latency,M2E_latency\n1,2\n", "2 columns"),
        ("1,0.228\n2,0.231\n", "m2e.csv:1: .*not estimates of one delay"),
        ("#DIV/0!,0.2,0.2,0.2\n0.2,0.2,0.2,0.2\n", "m2e.csv:1: .*every cell"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(BadInput, match=message):
        read(tmp_path, content)


@given(st.lists(st.sampled_from([*HEAD.split(","), ",", ";", "\n", '"', "0.2", "1e99", "-", "nan", "#", "sum"])))
def test_any_text_is_read_or_refused(tmp_path_factory, parts):
    with suppress(BadInput):
        values = read(tmp_path_factory.getbasetemp(), "".join(parts))
        assert values and not any(map(math.isnan, values))


def test_nists_own_files_give_their_published_means():
    sessions = sorted(shared_data("nist/p25-m2e/1loc-UHF-Direct-wired-p25-lab-Vol-11").iterdir())
    assert fmean(value for path in sessions for value in read_nist(path)) == pytest.approx(223.24, abs=0.005)
    (lte,) = map(read_nist, shared_data("nist/lte").iterdir())
    assert (len(lte), round(fmean(lte), 1)) == (1410, 228.3)
    (current,) = map(read_nist, shared_data("nist/csv-example").iterdir())
    assert (len(current), current[0]) == (5, 548.375)
