import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from tests.campaign.support import own_campaign, write
from tests.needs import needs
from tests.support import REPOSITORY

EXAMPLES = REPOSITORY / "docs/examples"


def test_the_ci_job_finds_a_regression_on_its_second_night(tmp_path):
    shutil.copy(EXAMPLES / "nightly.sh", tmp_path)
    shutil.copy(REPOSITORY / "topologies/emulated.yaml", tmp_path / "lab.yaml")
    job = yaml.safe_load((EXAMPLES / "gitlab-ci.yml").read_text())["nightly"]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {**os.environ, "HOME": str(tmp_path), "PATH": path, "CAMPAIGN": own_campaign(tmp_path, "trials: 75")}

    def run(lines):
        return subprocess.run(["sh", "-ec", "\n".join(lines)], cwd=tmp_path, env=environment).returncode

    assert run(job["script"]) == 0
    results = tmp_path / "mcptt-results"
    (results / "baseline").resolve().rename(results / "nights/2000-01-01")
    (results / "baseline").unlink()
    (results / "baseline").symlink_to("nights/2000-01-01")
    write(tmp_path, (tmp_path / "own.py").read_text().replace("uniform(10, 20)", "uniform(40, 50)"), "own.py")
    assert run(job["script"]) == 1 and run(job["after_script"]) == 0
    assert "<failure" in (tmp_path / job["artifacts"]["reports"]["junit"]).read_text()
    assert (results / "baseline").resolve().name == "2000-01-01" and (results / "trend.html").exists()


def test_systemd_accepts_the_units():
    needs("systemd-analyze")
    units = sorted(EXAMPLES.glob("testbed-nightly.*"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert len(units) == 2 and done.returncode == 0 and "testbed-nightly" not in done.stderr
