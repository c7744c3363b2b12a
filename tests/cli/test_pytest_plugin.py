import subprocess
import sys
from importlib.metadata import entry_points
from xml.etree import ElementTree

from tests.campaign.support import NODES, POOL, campaign, own_campaign, write

TESTS = """
def test_kpi(bench):
    result = bench.run("talk-burst", settings={"radio.backhaul_ms": 50, "listeners": 1})
    assert 100 < result.kpi("access_time")["p50_ms"] < 200

def test_limit(bench):
    bench.run("talk-burst", settings={"listeners": 1}, limits={"access_time": {"p95_ms": 1}})

def test_own_steps(bench):
    async def wrong_password(t):
        with t.step("log on"):
            assert await t.talker.account.register(password="wrong") == 200

    bench.run(wrong_password)
"""


def pytest_in(folder, *arguments):
    line = [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", "--junitxml=junit.xml", *arguments]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True)


def outcomes(folder):
    cases = ElementTree.parse(folder / "junit.xml").iter("testcase")
    return {c.get("name"): next((part.tag for part in c if part.tag != "properties"), "pass") for c in cases}


def test_the_bench_fixture_and_campaign_files(tmp_path):
    write(tmp_path, TESTS, "test_lab.py")
    write(tmp_path, NODES + POOL, "lab.yaml")
    for name, text, line in [
        ("good", "", "pass"),
        ("bad", "", "t.check(False, 'this', 'that')"),
        ("broken", "", "1 / 0"),
        ("unsure", "limits: {access_time: {p95_ms: 300}}", "pass"),
    ]:
        (tmp_path / name).mkdir()
        own_campaign(tmp_path / name, text, line)
        (tmp_path / name / "campaign.yaml").rename(tmp_path / name / f"{name}.yaml")
    done = pytest_in(tmp_path, "--topology", "lab.yaml")
    assert outcomes(tmp_path) == {
        "test_kpi": "pass",
        "test_limit": "failure",
        "test_own_steps": "failure",
        "good": "pass",
        "bad": "failure",
        "broken": "error",
        "unsure": "skipped",
    }
    assert "work: expected this; saw that" in done.stdout
    assert len(list(tmp_path.glob("results/*/report.html"))) == 7
    campaign(tmp_path, "trails: 3")
    again = pytest_in(tmp_path, "--topology", "lab.yaml", "--collect-only").stdout
    assert "campaign.yaml:3: unknown key 'trails'" in again and "7 tests collected, 1 error" in again


def test_a_campaign_with_a_slip_in_its_keys_is_an_error_and_other_yaml_is_left_alone(tmp_path):
    write(tmp_path, "format: 1\nprocedure: [talk-burst]", "singular.yaml")
    write(tmp_path, "procedures: [talk-burst]\ntrials: 3", "no-format.yaml")
    write(tmp_path, "format: json\nstages: [test]", "other.yaml")
    write(tmp_path, NODES + POOL, "lab.yaml")
    said = pytest_in(tmp_path, "--topology", "lab.yaml", "--collect-only").stdout
    assert "unknown key 'procedure'" in said and "'format' is missing" in said and "2 errors" in said


def test_it_costs_nothing_when_unused(tmp_path):
    assert "testbed.cli.pytest_plugin" in {entry.value for entry in entry_points(group="pytest11")}
    campaign(tmp_path)
    source = """
import sys
def test_imports():
    assert {m for m in sys.modules if m.startswith("testbed.")} == {"testbed.cli", "testbed.cli.pytest_plugin"}
def test_needs_a_bench(bench): ...
"""
    write(tmp_path, source, "test_other.py")
    pytest_in(tmp_path)
    assert outcomes(tmp_path) == {"test_imports": "pass", "test_needs_a_bench": "skipped"}


def test_an_interrupt_ends_the_whole_session(tmp_path):
    source = """
import asyncio, signal
def test_first(bench):
    async def interrupted(t):
        signal.raise_signal(signal.SIGINT)
        await asyncio.sleep(1)
    bench.run(interrupted)
def test_second():
    open("second", "w").close()
"""
    write(tmp_path, source, "test_lab.py")
    done = pytest_in(tmp_path, "--topology", "emulated")
    assert done.returncode == 2 and "the bench is down" in done.stdout and not (tmp_path / "second").exists()
