import pytest


@pytest.fixture(autouse=True)
def own_journal(tmp_path, monkeypatch):
    """So that no test cleans up after, or leaves work for, the user's own runs."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
