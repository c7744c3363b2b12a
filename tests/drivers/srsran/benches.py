"""Benches of srsRAN drivers, to check and render, or to start with stand-in programs."""

import csv
import json
import shlex
import sys
from pathlib import Path

from testbed.bench.bench import Bench
from testbed.bench.settings import Settings
from testbed.bench.topology import Topology
from tests.support import shared_data, shipped_topology, write_program

K, OPC = "00112233445566778899aabbccddeeff", "63bfa50ee6523365ff14c1f45f88737d"
GOOD = {
    "srsepc": "srsepc_attach_detach",
    "srsmbms": "srsmbms_good_start",
    "srsenb": "srsenb_attach_mbms",
    "srsue": "srsue_attach_mbms",
}
_END_OF_A_GOOD_RUN = ("UL NAS: Detach Request", "Stopping ..", "---  exiting")


def topology(without=(), ue=None, modem=None, plmn=None, **nodes):
    """The shipped topology, with keys laid over its nodes."""
    data = shipped_topology("srsran-zmq")
    data["nodes"] = {name: spec | nodes.get(name, {}) for name, spec in data["nodes"].items() if name not in without}
    data["ues"][0] |= ue or {}
    data["ues"][0]["modem"] |= modem or {}
    data["plmn"] = plmn or data["plmn"]
    return data


def settings(**changes):
    """`radio__prb` stands for radio.prb."""
    changes = {name.replace("__", "."): value for name, value in changes.items()}
    return Settings.from_dotted({"clock": "radio", "listeners": 1, "radio.prb": 15, **changes})


def configured(data=None, folder=None, **changes):
    bench = Bench(Topology.model_validate(data or topology()), folder=folder)
    bench.configure(settings(**changes))
    return bench


def console(case):
    return (shared_data("srsran/console") / f"{case}.txt").read_text()


class StandIns:
    """Four programs in a folder. Each replays a good run until it is told to play another capture."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        with (shared_data("srsran/console") / "index.csv").open() as index:
            self._outcomes = {row["file"].removesuffix(".txt"): row["outcome"] for row in csv.DictReader(index)}
        player = shlex.join([sys.executable, "-IS", str(Path(__file__).with_name("stand_in.py"))])
        for program in GOOD:
            write_program(folder / program, f'exec {player} "$0" "$@"')
            self.play(GOOD[program])

    def play(self, case, then="", files=None, core_answers=True):
        program, text, outcome = case.partition("_")[0], console(case), self._outcomes[case]
        status = int(outcome) if outcome.isdigit() else None if outcome == "running" else 134
        if case in (*GOOD.values(), "srsepc_good_start"):
            status = None
        if status is None:
            for ending in _END_OF_A_GOOD_RUN:
                text = text.partition(ending)[0]
        script = {"console": text + then, "status": status, "files": files or {}, "core_answers": core_answers}
        (self.folder / f"{program}.json").write_text(json.dumps(script | {"version": console(f"{program}_version")}))

    def say_later(self, program, text):
        (self.folder / "saying").write_text(text)
        (self.folder / "saying").rename(self.folder / f"{program}.later")

    def events(self):
        """Starts and stops since the last call."""
        path = self.folder / "events"
        lines = path.read_text().splitlines() if path.exists() else []
        path.write_text("")
        return lines

    def topology(self, **changes):
        data = topology(**changes)
        data["hosts"]["lab"]["path"] = [str(self.folder)]
        return data
