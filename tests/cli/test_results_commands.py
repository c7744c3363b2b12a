"""`compare`, `report` and `list`, and what a run shows."""

import json
import shutil

import pytest

from testbed.bench.settings import setting_names
from testbed.cli.display import Pace, print_summary
from testbed.procedures.catalogue import shipped_procedures
from tests.results.records import noisy, run_info, store, summary_from, trial, trials
from tests.support import command


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    path = tmp_path_factory.mktemp("nights")
    for day, (name, mean) in enumerate((("z", 100), ("y <b>", 100), ("x", 130)), 1):
        store(path / name, trials(noisy(day, mean=mean)), started=f"2026-03-0{day}T02:00:00+01:00")
    return path


def test_compare_exits_1_on_a_regression_against_the_other_runs_of_a_folder(nights):
    done = command("compare", nights, nights / "x", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["verdict"], len(found["base"])) == (1, "regressed", 2)
    done = command("compare", nights / "x", nights / "z")
    assert done.returncode == 0 and done.stdout.endswith("comparison: improved\n")


def test_compare_refuses_other_radios_unless_told(nights, tmp_path):
    (tmp_path / "lab.csv").write_text("m2e_latency\n" + "".join(f"{ms / 1000}\n" for ms in noisy(7)))
    done = command("compare", tmp_path / "lab.csv", nights / "z")
    assert done.returncode == 2 and "is unknown and" in done.stderr and "--ignore-radio" in done.stderr
    assert command("compare", tmp_path / "lab.csv", nights / "x", "--ignore-radio").returncode == 1


@pytest.mark.parametrize("name", ["compare", "report"])
def test_a_folder_without_a_run_is_bad_input(name, nights, tmp_path):
    done = command(name, tmp_path, nights / "z")
    assert (done.returncode, done.stdout) == (2, "") and str(tmp_path) in done.stderr


def test_the_trend_is_in_order_of_time_and_marks_the_regression(nights):
    assert command("report", nights).returncode == 0
    page = (nights / "trend.html").read_text()
    assert page.index(">x</a></td>") < page.index(">y &lt;b&gt;</a></td>") < page.index(">z</a></td>")
    assert page.count('class="tag regressed"') == 1
    assert '<div class="verdict">regressed' in page and 'class="fill alarm"' in page


def test_a_real_run_gets_its_ladders_and_report_rebuilds_it_after_a_move(tmp_path):
    done = command("run", "quickstart", "--trials", 2, "--out", tmp_path / "run")
    assert done.stdout.endswith(f"verdict: inconclusive\nreport: {tmp_path / 'run' / 'report.html'}\n")
    assert "\x1b" not in done.stdout + done.stderr
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("Floor Granted", "RTP ×", ">BM-SC<")) and "lost)" not in page
    shutil.move(tmp_path / "run", tmp_path / "moved")
    (tmp_path / "moved" / "report.html").unlink()
    assert command("report", tmp_path / "moved").returncode == 0
    assert (tmp_path / "moved" / "report.html").read_text() == page


def test_list_names_everything():
    shown = command("list").stdout
    assert all(name in shown for name in ("quickstart", "emulated-cell", *shipped_procedures(), *setting_names()))
    assert "clause: TS 22.179 6.15; needs: PushToTalk" in shown


def test_the_table_fits_80_columns_and_text_is_not_obeyed(capsys, tmp_path):
    records = trials([1234.5] * 9 + [None], {"configuration": "[red]a\x1b[2J"})
    print_summary(summary_from(records), tmp_path)
    shown = capsys.readouterr().out
    assert max(map(len, shown.partition("\n\n")[0].splitlines())) <= 80
    assert "[red]a\\x1b[2J" in shown and "expected: speech\n  seen: silence" in shown


def test_time_left_ignores_resumed_spoiled_and_skipped_trials():
    now = [0]
    pace = Pace(run_info(trials([1] * 100) + trials([1], {"x": 1})), lambda: now[0])
    for record in trials([1] * 50):
        pace.advance(record)
    assert (pace.done, pace.time_left) == (50, "")
    now[0] = 6
    for record in (trial(51, spoiled="late"), trial(51), trial(52), trial(0, point={"x": 1}, outcome="skipped")):
        pace.advance(record)
    assert (pace.done, pace.total, pace.time_left) == (152, 200, "0:02:24 left")
