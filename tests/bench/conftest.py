import secrets

import pytest

from tests.bench.lab import TAG, Sshd, assert_nothing_is_left, make_key
from tests.needs import needs, needs_namespaces


@pytest.fixture
def tag():
    return secrets.token_hex(8)


@pytest.fixture
def home(tmp_path, monkeypatch, tag):
    """A user with no SSH set-up and no earlier runs. Whatever the test did, no process may be left."""
    (tmp_path / "home" / ".ssh").mkdir(parents=True)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv(TAG, tag)
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    yield tmp_path / "home"
    assert_nothing_is_left(tag)


@pytest.fixture
def journals(home, tmp_path):
    return lambda: sorted((tmp_path / "state").glob("*/*"))


@pytest.fixture(scope="session")
def user_key(tmp_path_factory):
    needs("sshd", "ssh-keygen", "setpriv")
    needs_namespaces()
    path = tmp_path_factory.mktemp("key") / "id"
    return path, make_key(path)


@pytest.fixture
def sshd(tmp_path, home, user_key, tag):
    """On the loopback interface, known to the user and open to their key. As root, its clock is 7 s ahead."""
    server = Sshd(tmp_path / "sshd", user_key[1], tag, clock_ahead=7)
    (home / ".ssh" / "id_ed25519").write_bytes(user_key[0].read_bytes())
    (home / ".ssh" / "known_hosts").write_text(server.known_host())
    yield server
    try:
        assert_nothing_is_left(tag)  # before the server's end hides it
    finally:
        server.stop()


@pytest.fixture(params=["local", "namespace", "ssh", "ssh namespace"])
def hosts(request, home):
    """A topology's `hosts`, with `lab` in each of its forms."""
    spec = request.getfixturevalue("sshd").host() if "ssh" in request.param else {}
    if "namespace" in request.param:
        needs_namespaces()
    return {"lab": {**spec, "namespace": "namespace" in request.param}}
