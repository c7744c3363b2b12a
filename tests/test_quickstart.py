"""The main job, run as a user runs it."""

import subprocess
import sys
import sysconfig

import pytest

from tests.support import REPOSITORY, command, summary_of


def kpi(summary, name, delivery):
    return next(row for row in summary["kpis"] if (row["name"], row["point"]) == (name, {"delivery": delivery}))


def test_quickstart_passes_with_100_trials_a_point(tmp_path):
    result = command("run", "quickstart", "--out", tmp_path, "--strict")
    assert result.returncode == 0, result.stdout + result.stderr
    summary = summary_of(tmp_path)
    assert summary["bench"] == {"topology": "emulated", "radio": "modelled", "clock": "virtual"}
    assert {(row["n"], row["missed"], row["verdict"]) for row in summary["kpis"]} == {(100, 0, "pass")}
    assert summary["bench_seconds"] <= 200 * 2.7
    assert kpi(summary, "mouth_to_ear", "broadcast")["p50_ms"] > kpi(summary, "mouth_to_ear", "unicast")["p50_ms"] + 80
    assert str(tmp_path / "report.html") in result.stdout
    assert {"summary.json", "trials.csv", "junit.xml", "report.html"} <= {path.name for path in tmp_path.iterdir()}


def test_a_long_backhaul_fails_the_limits(tmp_path):
    assert (
        command("run", "quickstart", "--trials", 3, "--set", "radio.backhaul_ms=200", "--out", tmp_path).returncode == 1
    )
    summary = summary_of(tmp_path)
    assert {row["verdict"] for row in summary["procedures"]} == {"pass"}
    assert {row["verdict"] for row in summary["kpis"] if row["limits"]} == {"fail"}


def test_with_total_loss_trials_are_missed_and_no_latency_is_invented(tmp_path):
    assert command("run", "quickstart", "--trials", 3, "--set", "radio.loss=1", "--out", tmp_path).returncode == 1
    rows = summary_of(tmp_path)["kpis"]
    assert {(row["n"], row["missed"], row["p50_ms"], row["p99_ms"]) for row in rows} == {(3, 3, None, None)}


PIP = [sys.executable, "-m", "pip", "--quiet"]
needs_git = pytest.mark.skipif(not (REPOSITORY / ".git").exists(), reason="needs a git checkout")


def install_and_run(source, folder):
    site = folder / "site"
    subprocess.run([*PIP, "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, source], check=True)
    # -S leaves the checkout's editable install out, and the path brings back only the dependencies.
    line = [sys.executable, "-S", "-m", "testbed", "run", "quickstart", "--trials", "1"]
    path = f"{site}:{sysconfig.get_path('purelib')}"
    result = subprocess.run(line, cwd=folder, env={"PYTHONPATH": path}, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert list(folder.glob("results/*/report.html"))
    return site


@needs_git
def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    tracked = subprocess.check_output(["git", "ls-files"], cwd=REPOSITORY, text=True).split()
    listed = [name for name in tracked if (REPOSITORY / name).exists() and not name.startswith(("tests/", "docs/"))]
    for name in listed:
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "source" / name).write_bytes((REPOSITORY / name).read_bytes())
    subprocess.run([*PIP, "wheel", "--no-deps", "--no-build-isolation", "./source"], cwd=tmp_path, check=True)
    site = install_and_run(*tmp_path.glob("*.whl"), tmp_path)
    for name in listed:
        if (top := name.partition("/")[0]) in ("testbed", "drivers", "campaigns", "topologies"):
            assert (site / (name if top == "testbed" else f"testbed_{name}")).exists()


@needs_git
def test_it_installs_from_a_git_url(tmp_path):
    install_and_run(f"git+{REPOSITORY.as_uri()}", tmp_path)
