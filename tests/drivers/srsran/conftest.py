import pytest

from testbed.bench import checks
from tests.drivers.srsran.benches import StandIns
from tests.needs import needs_namespaces


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    needs_namespaces(tun=True)
    pytest.importorskip("zmq")

    async def sctp(host):
        return checks.Finding("ok", "the stand-ins need no SCTP")

    monkeypatch.setattr(checks, "sctp", sctp)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return StandIns(tmp_path / "bin")
