"""Talk bursts, and the rules of floor control that a capture can show to be broken.

Packets cross and taps differ, so each rule leaves time for what is still on its way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from testbed.record.observation import Observation
from testbed.results.analysis.calls import Calls, Leg, OpenCall
from testbed.results.analysis.findings import Finding, Outcome, TalkBurst, Violation, milliseconds
from testbed.results.analysis.speech import LONGEST_TRANSIT_SECONDS, Follower, Speech
from testbed.wire import floor
from testbed.wire.control import Control, Kind
from testbed.wire.rtp import parse_rtp

IN_FLIGHT_SECONDS = 1.0
REVOKE_GRACE_SECONDS = 3.0  # T3
ANSWER_SECONDS = 4.0  # longer than three tries at T101's default
_FORGOTTEN_SECONDS = 600
_MOST_BURSTS = 2000
_SEVERAL_TALKERS = 0x0200 | 0x0080  # the Floor Indicator's dual floor and multi-talker

_FROM_CLIENT = {Kind.FLOOR_REQUEST, Kind.FLOOR_RELEASE, Kind.QUEUE_POSITION_REQUEST, Kind.MEDIA_FLOW_CONTROL}
_NEEDED_FIELDS = {
    Kind.FLOOR_DENY: (floor.REJECT_CAUSE, "Reject Cause"),
    Kind.FLOOR_REVOKE: (floor.REJECT_CAUSE, "Reject Cause"),
    Kind.FLOOR_ACK: (floor.ACKED_TYPE, "Message Type"),
}


@dataclass(eq=False)
class _Burst:
    found: TalkBurst
    leg: Leg
    speech: Speech
    last_seen: float
    asked: bool
    granted_at: float | None = None
    first_grant: float | None = None
    """When Floor Granted was first seen at any tap, if that tap has not seen the request."""
    ended_at: float | None = None
    server_ssrc: int | None = None
    talker_ssrc: int | None = None
    shared: bool = False
    told_taken: bool = False
    speech_tap: str | None = None
    rival: "_Burst | None" = None
    """Who was granted the floor while this one held it."""


@dataclass
class _State:
    """Of one leg."""

    burst: _Burst | None = None
    """The latest."""
    silent_from: float | None = None
    """After this, the client may send no speech. None if it may, or if the capture cannot tell."""
    known: bool = False
    """The capture has shown that the client does not hold the floor, so a grant needs a request."""


class FloorControl:
    def __init__(self, calls: Calls, emit: Callable[[Finding], None], own_capture: Callable[[], bool]) -> None:
        self._calls = calls
        self._emit = emit
        self._own_capture = own_capture
        self._follower = Follower()
        self._states: WeakKeyDictionary[Leg, _State] = WeakKeyDictionary()
        self._bursts: dict[_Burst, None] = {}
        self._awaiting_ack: dict[tuple[Leg, bool, int], tuple[float, OpenCall, str]] = {}

    def _state(self, leg: Leg, observation: Observation) -> _State:
        if leg not in self._states:
            self._states[leg] = _State(known=leg.signalled, silent_from=observation.time if leg.signalled else None)
            if leg.granted_in_sdp:
                self._hold(self._begin(leg, observation, asked=False), observation.time)
        return self._states[leg]

    def _violation(self, time: float, call: OpenCall, rule: str, detail: str) -> None:
        self._emit(Violation(round(time, 6), call.found.number, rule, detail))

    def control(self, observation: Observation, message: Control, again: bool) -> None:
        """`again` if the message has been seen at another tap."""
        ends, kind, time = (observation.source, observation.destination), message.kind, observation.time
        leg = self._calls.known_leg(observation)
        if leg is None and kind is Kind.FLOOR_ACK:  # either side may send one
            return
        leg = leg or self._calls.leg(ends if kind in _FROM_CLIENT else (ends[1], ends[0]))
        leg.call = leg.connected.get(message.ssrc, leg.call)
        call, state = self._calls.call_of(leg, time), self._state(leg, observation)
        call.saw(observation)
        if not again:
            self._check_form(leg, call, observation, message)
            if kind is Kind.FLOOR_REQUEST:
                self._requested(leg, state, observation)
            elif kind is Kind.FLOOR_GRANTED:
                self._granted(leg, state, observation, message)
            elif kind is Kind.QUEUE_POSITION_INFO and state.burst and state.burst.found.outcome == "open":
                state.burst.found.queued = True
            elif kind in (Kind.FLOOR_RELEASE, Kind.FLOOR_REVOKE, Kind.FLOOR_DENY, Kind.FLOOR_IDLE, Kind.FLOOR_TAKEN):
                self._without_floor(state, time, message)
        burst = state.burst
        if kind is Kind.FLOOR_GRANTED and burst and burst.asked and burst.found.access_ms is None:
            if observation.tap == burst.found.tap and burst.found.outcome == "granted":
                burst.found.access_ms = milliseconds(time - burst.found.start_s)
            elif burst.first_grant is None:
                burst.first_grant = time

    def _check_form(self, leg: Leg, call: OpenCall, observation: Observation, message: Control) -> None:
        kind, from_client = message.kind, observation.source == leg.ends[0]
        what = f"{kind.title} {'from' if from_client else 'to'} {leg.user}"
        if kind in _NEEDED_FIELDS and message[_NEEDED_FIELDS[kind][0]] is None:
            self._violation(observation.time, call, "missing-field", f"{what} has no {_NEEDED_FIELDS[kind][1]}")
        if kind is Kind.FLOOR_ACK:
            self._awaiting_ack.pop((leg, not from_client, (message[floor.ACKED_TYPE] or 0) & 0x0F), None)
        elif message.wants_ack and len(self._awaiting_ack) < _MOST_BURSTS:
            self._awaiting_ack.setdefault((leg, from_client, kind.subtype), (observation.time, call, what))

    def _begin(self, leg: Leg, observation: Observation, asked: bool) -> _Burst:
        if len(self._bursts) >= _MOST_BURSTS:
            self._finish(next(iter(self._bursts)))
        call = self._calls.call_of(leg, observation.time)
        found = TalkBurst(call.found.number, leg.user, observation.tap, observation.time)
        burst = self._states[leg].burst = _Burst(found, leg, Speech(call), observation.time, asked)
        self._bursts[burst] = None
        return burst

    def _requested(self, leg: Leg, state: _State, observation: Observation) -> None:
        leg.asked_at = observation.time
        if state.burst and state.burst.ended_at is None:  # a repeat
            state.burst.last_seen = observation.time
        else:
            self._begin(leg, observation, asked=True)

    def _granted(self, leg: Leg, state: _State, observation: Observation, message: Control) -> None:
        burst, time = state.burst, observation.time
        if burst is None or burst.ended_at is not None:
            if burst and max(leg.asked_at, time - IN_FLIGHT_SECONDS) <= (burst.ended_at or 0):
                return  # it has crossed the release
            burst = self._begin(leg, observation, asked=False)
            if state.known and time - leg.asked_at > ANSWER_SECONDS:
                self._violation(time, burst.speech.call, "grant-without-request", f"{leg.user} had not asked")
        burst.server_ssrc, burst.talker_ssrc = message.ssrc, message[floor.SSRC]
        burst.shared = bool((message[floor.INDICATOR] or 0) & _SEVERAL_TALKERS)
        if burst.granted_at is None:
            self._hold(burst, time)

    def _hold(self, burst: _Burst, time: float) -> None:
        burst.granted_at = burst.last_seen = time
        burst.found.outcome = "granted"
        burst.speech.call.found.talk_bursts += 1
        self._states[burst.leg].silent_from = None
        if burst.speech.call.found.group and not burst.shared:
            for other in self._bursts:
                if other is not burst and other.speech.call is burst.speech.call and _holds(other) and not other.shared:
                    other.rival = burst

    def _without_floor(self, state: _State, time: float, message: Control) -> None:
        burst, kind = state.burst, message.kind
        news = kind in (Kind.FLOOR_IDLE, Kind.FLOOR_TAKEN)
        if burst and burst.ended_at is None:
            if burst.granted_at is None:
                if news:  # it may have crossed the request, or be the answer to it
                    burst.told_taken |= kind is Kind.FLOOR_TAKEN
                    return
                self._end(burst, time, "withdrawn" if kind is Kind.FLOOR_RELEASE else "denied", kind.title)
            else:
                shared = burst.shared or (message[floor.INDICATOR] or 0) & _SEVERAL_TALKERS
                other_call = burst.server_ssrc not in (None, message.ssrc)  # on a session that carries several
                if news and (shared or other_call):
                    return
                self._end(burst, time, "granted", kind.title)
            state.silent_from = time + (REVOKE_GRACE_SECONDS if kind is Kind.FLOOR_REVOKE else 0)
        elif not state.known:
            state.silent_from = time + REVOKE_GRACE_SECONDS
        state.known = True

    def _end(self, burst: _Burst, time: float, outcome: Outcome, by: str | None) -> None:
        burst.ended_at, burst.found.outcome, burst.found.ended_by = time, outcome, by
        if burst.granted_at is not None and by:
            burst.found.held_ms = milliseconds(time - burst.granted_at)

    def rtp(self, observation: Observation) -> None:
        data = observation.payload
        payload = parse_rtp(data).payload if data[0] & 0x30 else data[12 + 4 * (data[0] & 15) :]
        if not payload:  # a keep-alive
            return
        leg = self._calls.by_speech.get((observation.source, observation.destination))
        if leg is None and (self._follower.seen(observation, payload) or not (leg := self._guess_leg(observation))):
            return
        state, time = self._state(leg, observation), observation.time
        burst = state.burst
        if state.silent_from is not None and time > state.silent_from + IN_FLIGHT_SECONDS:
            state.silent_from = None  # once is enough
            call = self._calls.call_of(leg, time)
            self._violation(time, call, "speech-without-floor", f"{leg.user} sends speech and does not hold the floor")
        if burst is None or burst.granted_at is None or burst not in self._bursts:
            return
        burst.speech.call.saw(observation)
        burst.speech_tap = burst.speech_tap or observation.tap
        if observation.tap == burst.speech_tap:
            burst.last_seen = time
            burst.found.speech_packets += 1
            self._follower.sent(burst.speech, time, payload)
        rival = burst.rival
        if rival and _holds(burst) and _holds(rival) and time > (rival.granted_at or 0) + IN_FLIGHT_SECONDS:
            detail = f"{rival.leg.user} was granted the floor while {leg.user} held it and went on talking"
            self._violation(rival.granted_at or 0, burst.speech.call, "two-talkers", detail)
            burst.rival = None

    def _guess_leg(self, observation: Observation) -> Leg | None:
        """With no SDP, a holder's speech is known by its hosts, and where those are the same, by its SSRC."""
        hosts = observation.source[0], observation.destination[0]
        for burst in self._bursts:
            leg = burst.leg
            if _holds(burst) and not leg.has_speech and hosts == (leg.ends[0][0], leg.ends[1][0]):
                ssrc = int.from_bytes(observation.payload[8:12])
                if hosts[0] != hosts[1] or ssrc == burst.talker_ssrc:
                    leg.has_speech = True
                    return self._calls.by_speech.store((observation.source, observation.destination), leg)
        return None

    def sweep(self, now: float, last_packet: float) -> None:
        """Whatever has had its time by `now` is finished. Nothing is overdue that the capture's end cut off."""
        for key, (time, call, what) in list(self._awaiting_ack.items()):
            if now - time > ANSWER_SECONDS:
                del self._awaiting_ack[key]
                if last_packet - time > ANSWER_SECONDS:
                    self._violation(time, call, "missing-ack", f"{what} asked for a Floor Ack and got none")
        for burst in list(self._bursts):
            found = burst.found
            waiting = burst.ended_at is None and burst.granted_at is None and not found.queued
            if waiting and last_packet - burst.last_seen > ANSWER_SECONDS:
                self._end(burst, burst.last_seen, "denied" if burst.told_taken else "unanswered", None)
                if not burst.told_taken:
                    self._violation(found.start_s, burst.speech.call, "unanswered-request", f"from {found.talker}")
            if burst.ended_at is None and burst.leg not in burst.speech.call.members and not burst.speech.call.closed:
                self._end(burst, last_packet, found.outcome, None)  # the talker has left the call
            if burst.ended_at is None:
                due = now == math.inf or burst.speech.call.closed or now - burst.last_seen > _FORGOTTEN_SECONDS
            else:
                due = now - burst.ended_at > LONGEST_TRANSIT_SECONDS
            if due:
                self._finish(burst)

    def _finish(self, burst: _Burst) -> None:
        del self._bursts[burst]
        found, state = burst.found, self._states[burst.leg]
        if found.access_ms is None and burst.first_grant is not None and not self._own_capture():
            found.access_ms = milliseconds(burst.first_grant - found.start_s)  # a tap may have an interface each way
        found.start_s = round(found.start_s, 6)
        found.deliveries = self._follower.finish(burst.speech)
        if state.burst is burst:
            state.burst = None
        self._emit(found)


def _holds(burst: _Burst) -> bool:
    return burst.granted_at is not None and burst.ended_at is None
