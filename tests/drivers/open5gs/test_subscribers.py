import socket
import subprocess
import sys
from pathlib import Path

import pytest
from testbed_drivers.open5gs.subscribers import document, provision, server_of, voice_rule, withdraw
from testbed_drivers.subscribers import Subscriber

from testbed.record.errors import BenchError
from tests.needs import needs
from tests.support import free_port, shared_data

pymongo = pytest.importorskip("pymongo")
from bson import Int64, json_util  # noqa: E402

K, OPC = "0" * 32, "63bfa50ee6523365ff14c1f45f88737d"
IMSIS = ["001010000000001", "001010000000002"]
OURS = [document(Subscriber("ue", imsi, "10.45.0.2", K, "opc", OPC), "mcptt", 69, [voice_rule(1)]) for imsi in IMSIS]
PATIENCE = "testbed_drivers.open5gs.subscribers._PATIENCE_MS"


@pytest.fixture(scope="module", params=["stand-in", "mongod"])
def uri(request, tmp_path_factory):
    port = str(free_port())
    if request.param == "stand-in":
        command = [sys.executable, Path(__file__).with_name("stand_in_mongod.py"), "127.0.0.1", port]
    else:
        needs("mongod")
        folder = tmp_path_factory.mktemp("database")
        command = ["mongod", "--bind_ip", "127.0.0.1", "--port", port, "--dbpath", folder, "--nounixsocket"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        yield f"mongodb://127.0.0.1:{port}/open5gs"
        server.terminate()


@pytest.fixture
def stored(uri, monkeypatch):
    monkeypatch.setattr(PATIENCE, 30_000)  # the server may still be starting
    with pymongo.MongoClient(uri) as client:
        collection = client.open5gs.subscribers
        for found in list(collection.find({})):
            collection.delete_one({"_id": found["_id"]})
        yield collection


def everything(collection):
    return sorted(collection.find({}), key=lambda found: found["imsi"])


def shape(value, path=""):
    """The path and type of each field."""
    if isinstance(value, dict | list):
        inner = value.items() if isinstance(value, dict) else (("[]", item) for item in value)
        return {field for key, item in inner for field in shape(item, f"{path}.{key}")}
    return {(path, type(value))}


def test_fields_and_types_are_those_of_a_subscriber_that_attached(uri, stored):
    theirs = json_util.loads(shared_data("open5gs/subscriber.json").read_text())
    rules = [voice_rule(65, "192.0.2.12"), voice_rule(1)]
    provision(uri, [document(Subscriber("ue", IMSIS[0], None, K, "opc", OPC), "mcptt", 69, rules)])
    [ours] = everything(stored)
    assert (ours["imsi"], ours["security"]["k"]) == (IMSIS[0], K)
    parts = ("imsi", "security", "ambr", "slice")
    assert shape({key: ours[key] for key in parts}) == shape({key: theirs[key] for key in parts})


def test_op_is_stored_as_op_and_never_beside_opc():
    security = document(Subscriber("ue", IMSIS[0], None, K, "op", OPC), "mcptt", 69, [])["security"]
    assert (security["op"], "opc" in security) == (OPC, False)


@pytest.mark.parametrize("crashes", [0, 1])
def test_the_database_is_left_as_it_was_found_but_for_the_sqn(uri, stored, crashes):
    stored.insert_one({"imsi": "001019999999999", "security": {"k": "1" * 32}})
    stored.insert_one({"imsi": IMSIS[0], "msisdn": ["1"], "security": {"k": "2" * 32, "sqn": Int64(96)}})
    before = everything(stored)
    for _ in range(1 + crashes):
        provision(uri, OURS)
    first, second, other = everything(stored)
    assert (first["security"]["k"], first["security"]["sqn"], second["imsi"], other) == (K, 96, IMSIS[1], before[1])

    first["security"]["sqn"] = Int64(160)  # as the HSS does
    stored.replace_one({"_id": first["_id"]}, first)
    withdraw(uri, [*IMSIS, other["imsi"]])
    before[0]["security"]["sqn"] = Int64(160)
    assert everything(stored) == before
    assert shape(everything(stored)) == shape(before)


def test_a_duplicate_imsi_stops_it_with_nothing_changed(uri, stored):
    for _ in range(2):
        stored.insert_one({"imsi": IMSIS[1]})
    before = everything(stored)
    with pytest.raises(BenchError, match=f"has IMSI {IMSIS[1]} 2 times"):
        provision(uri, OURS)
    assert everything(stored) == before


def test_a_number_that_reads_back_as_a_double_is_noticed(uri, stored, monkeypatch):
    replace = pymongo.collection.Collection.replace_one
    monkeypatch.setattr(
        pymongo.collection.Collection,
        "replace_one",
        lambda self, query, new, **options: replace(self, query, new | {"schema_version": 1.0}, **options),
    )
    with pytest.raises(BenchError, match="reads back from MongoDB other than it was written"):
        provision(uri, OURS)
    assert everything(stored) == []


def test_an_absent_server_is_named_without_its_password(monkeypatch):
    monkeypatch.setattr(PATIENCE, 100)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        server = f"127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(BenchError, match=f"^MongoDB at {server} did not answer") as raised:
            provision(f"mongodb://lab:hunter2@{server}/open5gs", OURS)
    assert "hunter2" not in str(raised.value)
    assert server_of("mongodb://lab:a@b@db.example.org/open5gs?tls=true") == "db.example.org"
