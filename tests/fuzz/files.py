"""Fuzzing targets for the files that users write. Each gives a plan or raises BadInput, and starts nothing."""

import tempfile
from importlib.resources import files
from pathlib import Path

from testbed.campaign.files import shipped
from testbed.campaign.plan import Request, load_topology, make_plan
from testbed.campaign.subscribers import parse_subscribers
from testbed.record.errors import BadInput
from testbed.record.text import decode_text

_KEY = "00112233445566778899aabbccddeeff"
_LIST = files("testbed.campaign").joinpath("templates/subscribers.csv").read_bytes()
_CAMPAIGN = b"""format: 1
procedures: [talk-burst]
warmup: 1
budget: 6h
keep: {audio: none}
settings: &a {listeners: 2, radio: {loss: 2%}}
sweep: {radio.msp_ms: [80ms, 0.16 s]}
configurations:
  a: {trials: 2, settings: {<<: *a, delivery: broadcast}, coverage: [{at_ms: 1, ue: ue2, unicast: no}]}
impairments: [{tap: ue1, message: 200 INVITE, action: drop, occurrences: [1]}]
limits: {access_time: {p95_ms: 300}}
"""


def _from_a_file(data, read):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "subscribers.csv").write_bytes(_LIST)
        Path(folder, "file.yaml").write_bytes(data)
        read(f"{folder}/file.yaml")


def read_campaign(data):
    if "procedure_files" in decode_text(data, "file").lower():
        raise BadInput("the fuzzer must not run files")
    _from_a_file(data, lambda path: make_plan(Request(path)))


def read_topology(data):
    _from_a_file(data, lambda path: load_topology(path, []))


def read_subscribers(data):
    assert all(len(row["imsi"]) == 15 for row in parse_subscribers(decode_text(data, "file"), "file"))


FILES = {
    "campaign": (read_campaign, [_CAMPAIGN, shipped("campaign")["quickstart"].read_bytes()]),
    "topology": (
        read_topology,
        [
            files("testbed.campaign").joinpath("templates/lab.yaml").read_bytes(),
            *(path.read_bytes() for path in shipped("topology").values()),
        ],
    ),
    "subscribers": (
        read_subscribers,
        [
            _LIST,
            f"sep=;\r\nName;IMSI;Ki;OPc\r\nZoë;'001010000000001;{_KEY};{_KEY}\r\n".encode("utf-16"),
            f"# a comment\nue1,mil,001010123456789,{_KEY},opc,{_KEY},8000,000000001234,7,dynamic\n".encode(),
        ],
    ),
}
