import json
import re

import pytest
import yaml

from testbed.campaign.files import shipped
from tests.campaign.support import plan_of, run, write
from tests.support import command


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    assert command("init", cwd=folder).returncode == 0
    return folder


def errors(lab, kind, data):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads((lab / f"schemas/{kind}.schema.json").read_text())
    return [error.message for error in jsonschema.Draft7Validator(schema).iter_errors(data)]


def test_the_starter_lab_runs(lab, tmp_path):
    summary = run(lab / "campaign.yaml", tmp_path, trials=1)
    assert [row["verdict"] for row in summary["procedures"]] == ["pass", "pass"]


def test_what_it_comments_out_is_valid_too(lab):
    text = re.sub(r"(?m)^( *)# (\w+:$|  [\w-]+:? [{]|radio\.)", r"\1\2", (lab / "campaign.yaml").read_text())
    plan = plan_of(write(lab, text, "everything.yaml"))
    assert len(plan.series) == 8 and plan.series[0].impairments and plan.series[0].coverage
    assert errors(lab, "campaign", yaml.safe_load(text)) == []


def test_it_never_overwrites_a_users_file(tmp_path):
    write(tmp_path, "mine", "lab.yaml")
    assert "kept" in command("init", tmp_path).stdout
    assert (tmp_path / "lab.yaml").read_text() == "mine" and (tmp_path / "campaign.yaml").exists()


@pytest.mark.parametrize("kind", ["campaign", "topology"])
def test_the_schemas_accept_every_shipped_file(lab, kind):
    for path in *shipped(kind).values(), lab / ("lab.yaml" if kind == "topology" else "campaign.yaml"):
        assert errors(lab, kind, yaml.safe_load(path.read_text())) == [], path


def test_the_schemas_find_mistakes(lab):
    assert len(errors(lab, "campaign", {"format": 1, "trails": 1, "sweep": {"delivery": ["by post"]}})) == 2
    topology = yaml.safe_load((lab / "lab.yaml").read_text())
    topology["nodes"]["sip"]["port"] = 70000
    assert errors(lab, "topology", topology) == ["70000 is greater than the maximum of 65535"]
