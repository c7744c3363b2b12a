"""The files that the docs show are valid, and their tables are complete."""

import re
import subprocess
import sys

import pytest

from testbed.bench.settings import Settings
from testbed.bench.topology import UeSpec
from testbed.campaign.files import Campaign, ImpairmentSpec, Keep, LabgridPlace, TopologyFile
from testbed.campaign.plan import load_topology
from testbed.campaign.subscribers import parse_subscribers
from tests.campaign.support import plan_of, write
from tests.support import REPOSITORY, command, summary_of


def page(name):
    return (REPOSITORY / "docs" / f"{name}.md").read_text()


def examples(name, language):
    found = re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)
    assert found
    return found


def test_the_example_files_are_valid(tmp_path):
    assert [len(plan_of(write(tmp_path, text)).series) for text in examples("campaigns", "yaml")] == [2, 4, 1]
    topology, _ = load_topology(write(tmp_path, examples("topologies", "yaml")[0] + examples("nightly", "yaml")[1]), [])
    assert (topology.ue_count, topology.labgrid.place) == (51, "mcptt-1")
    assert parse_subscribers(examples("topologies", "csv")[0], "docs")[0]["name"] == "chief"


def test_the_example_procedure_runs(tmp_path):
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page("procedures"), re.S):
        (tmp_path / name).write_text(text)
    result = command("run", "lost_request.yaml", "--out", "out", cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    (access,) = summary_of(tmp_path / "out")["kpis"]
    assert 200 < access["p50_ms"] < 300


def test_the_example_tests_pass(tmp_path):
    write(tmp_path, examples("nightly", "python")[0], "test_example.py")
    line = [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", "--topology", "emulated"]
    assert "2 passed" in subprocess.run(line, cwd=tmp_path, capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    ("name", "models"),
    [
        ("campaigns", [Campaign, ImpairmentSpec]),
        ("topologies", [TopologyFile, UeSpec]),
        ("nightly", [Keep, LabgridPlace]),
    ],
)
def test_every_key_is_in_a_table(name, models):
    listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|([^|]*)", page(name)))))
    assert {key for model in models for key in model.model_fields} <= listed


def test_every_setting_is_listed_with_its_default():
    for name, value in Settings().dotted().items():
        if not name.startswith("radio."):
            assert f"| {name} | {str(value).lower()} |" in page("campaigns").replace("`", "")
