"""One pass over a capture, in memory that does not grow with it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path

from testbed.record.errors import BadInput, WireError
from testbed.record.observation import LINK_TAP, Address, Observation
from testbed.results.analysis.calls import Calls
from testbed.results.analysis.capture_file import CaptureFile
from testbed.results.analysis.findings import Finding
from testbed.results.analysis.floor import FloorControl
from testbed.results.analysis.layers import Unwrapper
from testbed.results.analysis.reassembly import Recent
from testbed.results.analysis.signalling import Signalling
from testbed.wire.control import parse_controls
from testbed.wire.diameter import parse_diameter
from testbed.wire.ip import is_multicast
from testbed.wire.rtp import is_rtcp, is_rtp, is_stun
from testbed.wire.sip import is_sip, parse_sip

_SORTED_PACKETS = 2048
"""Interfaces are written in turns, so a packet may stand this far from its place in time."""
_CLOCK_STEP_SECONDS = 10
_SWEEP_SECONDS = 0.5
_ECHO_SECONDS = 3
_MOST_ECHOES = 8192


@dataclass
class Contents:
    """What the capture was, and how much of it could be read."""

    file: str
    radio: str | None = None
    start_unix_s: float | None = None
    seconds: float = 0.0
    packets: int = 0
    messages: Counter[str] = field(default_factory=Counter)
    """By protocol, once for each tap that saw them."""
    unread: Counter[str] = field(default_factory=Counter)
    damage: str | None = None
    clock_steps: int = 0
    """How often time went back, which ends every call."""


def analyse(path: Path, emit: Callable[[Finding], None]) -> Contents:
    """Each finding is passed on as soon as it is complete."""
    file, contents = CaptureFile(path), Contents(str(path))
    unwrapper, reader = Unwrapper(contents.unread), _Reader(contents, emit, lambda: file.radio is not None)
    pending, latest = unwrapper.found, 0.0

    def read(count: int) -> None:
        pending.sort(key=attrgetter("time"))
        reader.read(pending[:count])
        del pending[:count]

    for frame in file.frames():
        contents.packets += 1
        if frame[1] > latest:
            latest = frame[1]
        elif frame[1] < latest - _CLOCK_STEP_SECONDS:
            read(len(pending))
            reader.finish()
            contents.clock_steps += 1
            contents.seconds, latest = max(contents.seconds, latest), frame[1]
        unwrapper.unwrap(frame)
        if len(pending) >= 2 * _SORTED_PACKETS:
            read(_SORTED_PACKETS)
    read(len(pending))
    reader.finish()
    if not contents.packets:
        raise BadInput(f"{path}: no packet can be read: {file.damage or 'it holds none'}")
    contents.unread += {
        "incomplete fragmented packets": unwrapper.fragments.incomplete,
        "untimed packets": file.untimed,
    }
    contents.radio, contents.start_unix_s, contents.damage = file.radio, file.start, file.damage
    contents.seconds = round(max(contents.seconds, latest), 6)
    return contents


class _Reader:
    """Hands each message, in the order of time, to whoever follows its protocol."""

    def __init__(self, contents: Contents, emit: Callable[[Finding], None], own_capture: Callable[[], bool]) -> None:
        self._contents = contents
        self._calls = Calls(emit, own_capture)
        self._signalling = Signalling(self._calls)
        self._floor = FloorControl(self._calls, emit, own_capture)
        self._sightings: Recent[tuple[Address, Address, int], tuple[float, Counter[str]]] = Recent(_MOST_ECHOES)
        self._swept = self._now = -math.inf

    def read(self, observations: list[Observation]) -> None:
        messages = self._contents.messages
        for observation in observations:
            if observation.tap == LINK_TAP:  # inside our server, where every message passes once more
                continue
            self._now = observation.time
            if self._now - self._swept > _SWEEP_SECONDS:
                self._sweep(self._now)
            try:
                messages[self._follow(observation)] += 1
            except WireError:
                self._contents.unread["malformed or encrypted messages"] += 1

    def finish(self) -> None:
        self._sweep(math.inf)
        self._signalling.forget()
        self._sightings.clear()
        self._swept = -math.inf

    def _sweep(self, now: float) -> None:
        self._floor.sweep(now, self._now)
        self._calls.sweep(now)
        self._swept = now

    def _follow(self, observation: Observation) -> str:
        """Returns its protocol."""
        payload = observation.payload
        if is_rtp(payload):
            self._floor.rtp(observation)
            return "RTP"
        if is_rtcp(payload):
            return self._control(observation)
        if is_sip(payload):
            self._signalling.sip(observation, parse_sip(payload), self._is_echo(observation))
            return "SIP"
        if observation.transport == "tcp":
            parse_diameter(payload)
            return "Diameter"
        return "STUN" if is_stun(payload) else "other UDP"

    def _control(self, observation: Observation) -> str:
        controls = parse_controls(observation.payload)
        again = bool(controls) and self._is_echo(observation)
        for message in controls:
            if message.kind.app == b"MCPC":
                self._signalling.session_control(observation, message)
            elif message.kind.app != b"MCPT":
                self._signalling.broadcast_control(observation, message)
            elif is_multicast(observation.destination[0]):
                # It waits for a scheduling period, so it may be older than what unicast has brought since.
                self._signalling.broadcast_floor(observation)
            else:
                self._floor.control(observation, message, again)
        return controls[0].kind.app.decode() if controls else "RTCP"

    def _is_echo(self, observation: Observation) -> bool:
        """Whether another tap has seen this very sending. A repeat is one more than any tap has seen."""
        key = observation.source, observation.destination, hash(observation.payload)
        time, counts = self._sightings.get(key, (-math.inf, Counter()))
        if observation.time - time > _ECHO_SECONDS:
            counts.clear()
        most = max(counts.values(), default=0)
        counts[observation.tap] += 1
        self._sightings.store(key, (observation.time, counts))
        return counts[observation.tap] <= most
