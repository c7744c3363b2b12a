import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bench.agent.offset import HostClock, Sample


class Link:
    """To a host whose clock is known exactly, with delays that are unequal and uneven."""

    def __init__(self, seed, offset, drift=0.0, out=0.0002, back=0.0002):
        self.clock, self.now, self.offset, self.drift = HostClock(shared=False), 1000.0, offset, drift
        self._rng, self._delays = random.Random(seed), (out, back)

    def theirs(self, time):
        return time + self.offset + self.drift * time

    def ping(self, count):
        for _ in range(count):
            out, back = (delay + self._rng.expovariate(2000) for delay in self._delays)
            arrived, sent = self.now + out, self.now
            self.now = arrived + 0.0001 + back
            self.clock.add(Sample.of(sent, self.theirs(arrived), self.theirs(arrived + 0.0001), self.now))

    def trial(self, seconds=3.0, step=0.0):
        """Returns the worst error of any conversion."""
        self.ping(1)
        self.clock.settle(start := self.now)
        errors = [self.clock.ours(self.theirs(start)) - start]
        self.now, self.offset = start + seconds, self.offset + step
        errors.append(self.clock.ours(self.theirs(end := self.now)) - end)
        self.ping(16)
        self.clock.verify(end)
        return max(map(abs, errors))


DELAYS = st.floats(0.00001, 0.005)


@given(st.integers(), st.floats(-1e6, 1e6), st.floats(-100e-6, 100e-6), DELAYS, DELAYS)
def test_the_uncertainty_covers_the_true_error(seed, offset, drift, out, back):
    link = Link(seed, offset, drift, out, back)
    link.ping(16)
    for _ in range(8):
        assert link.trial() <= link.clock.uncertainty + 2e-5
        assert link.clock.ours(link.clock.theirs(link.now)) == pytest.approx(link.now, abs=1e-8)


def test_drift_is_measured_and_allowed_for():
    link = Link(1, 7.0, drift=80e-6)
    link.ping(16)
    for _ in range(40):
        link.trial()
    assert link.clock.drift == pytest.approx(80e-6, abs=5e-6)
    assert link.trial(seconds=60) < link.clock.uncertainty < 0.001


@pytest.mark.parametrize("step", [0.005, -3.0])
def test_a_step_shows_in_its_own_trial_and_in_no_other(step):
    link = Link(1, 7.0)
    link.ping(16)
    uncertainties = []
    for stepped in (0, step, 0, 0):
        assert link.trial(step=stepped) <= link.clock.uncertainty
        uncertainties.append(link.clock.uncertainty)
    assert [uncertainty > 0.002 for uncertainty in uncertainties] == [False, True, False, False]
