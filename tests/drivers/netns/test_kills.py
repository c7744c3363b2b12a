import random

import pytest

from tests.drivers.netns.benches import TOLERANT, assert_passed, topology
from tests.drivers.netns.kills import ADDRESSES, ORCHESTRATOR, kill_at_random
from tests.needs import needs, needs_namespaces
from tests.support import command, trials_of

pytestmark = pytest.mark.realtime

SMALL = ("--set", "listeners=1", "--set", "delivery=broadcast", *TOLERANT)


def test_whatever_is_killed_nothing_is_left_no_trial_is_lost_and_the_next_run_passes(tmp_path):
    """Each run resumes the last, so a trial lost by any of them shows at the end."""
    needs("kamailio")
    needs_namespaces()
    rng, bench, out = random.Random(3), topology(tmp_path, "netns-kamailio"), tmp_path / "out"
    kill_at_random(bench, out, ORCHESTRATOR, rng, *SMALL, after_a_trial=True)
    first = trials_of(out)[0]
    for node in ADDRESSES:
        kill_at_random(bench, out, node, rng, *SMALL, "--resume")
        assert trials_of(out)[0] == first
        if node == "sip":
            assert "Its log ends" in trials_of(out)[-1]["reason"]
    result = command("run", "quickstart", "--topology", bench, "--trials", 1, "--out", tmp_path / "next", *SMALL)
    assert_passed(result.returncode, tmp_path / "next", result.stdout + result.stderr)
    assert not list((tmp_path / "state").rglob("*.jsonl"))
