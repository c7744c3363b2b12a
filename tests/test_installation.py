"""Built and installed as a user would, it runs outside the checkout."""

import subprocess
import sys
import sysconfig

import pytest

from tests.support import REPOSITORY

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
