import json

from testbed.campaign.secrets import without_keys
from testbed.record.observation import Observation
from tests.campaign.support import NODES, POOL, own_campaign, run, write


def test_another_systems_keys_are_blanked_in_captures():
    payload = b"INVITE sip:a SIP/2.0\r\nAuthorization: Bearer eyJh.bGc\r\n\r\na=crypto:1 AES inline:WVNf+/X1|2^20\r\n"
    [seen] = without_keys([Observation("ue1", 0, "in", ("10.0.0.1", 1), ("10.0.0.2", 1), payload)])
    assert seen.payload == payload.replace(b"eyJh.bGc", b"A" * 8).replace(b"WVNf+/X1", b"A" * 8)


def test_no_secret_reaches_the_result_folder_unless_asked_for(tmp_path):
    secrets = {
        "k": "00112233445566778899aabbccddeeff",
        "opc": "c0ffee00" * 4,
        "password": "hunter22",
        "token": "t0k3n!",
    }
    lab = write(tmp_path, NODES + POOL.replace("{", "{" + json.dumps(secrets)[1:-1] + ", "), "lab.yaml")
    line = f"await t.talker.account.register(); raise ValueError({list(secrets.values())})"

    def found(text, out):
        run(own_campaign(tmp_path, text, line), out, topology=lab)
        stored = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file())
        return {name for name, secret in secrets.items() if secret.encode() in stored}

    assert found("", tmp_path / "shared") == set()
    assert found("keep: {secrets: true}", tmp_path / "private") == {"token"}
