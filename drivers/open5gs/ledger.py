"""Which bearers were asked for, and which the network really set up. It reads Rx and S11, and does no I/O.

Success on Rx or Gx only says that a request was taken. A bearer exists once the MME says on S11 that the eNodeB and
the UE accepted it. S11 also names its tunnels, by which a packet on S1-U tells its bearer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from testbed.wire import diameter, rx
from testbed.wire.diameter import Diameter
from testbed.wire.gtpc import Elements, Gtpc, Interface, Kind, Tunnel

PATIENCE_SECONDS = 3.5
"""For a bearer to come up. An idle UE has to be paged first."""


@dataclass(eq=False)
class Bearer:
    qci: int
    dedicated: bool
    ue: str = ""
    """The UE's address."""
    uplink: Tunnel | None = None
    downlink: Tunnel | None = None


@dataclass(eq=False)
class Ask:
    """A wish for one dedicated bearer: an Rx session, or a subscriber's static rule."""

    ue: str
    since: float
    bearer: Bearer | None = None
    refusal: str | None = None

    def shortfall(self, now: float) -> str | None:
        """Why there is no bearer, once that is certain or overdue."""
        if self.bearer:
            return None
        overdue = now - self.since >= PATIENCE_SECONDS
        return self.refusal or (f"the network did not confirm it within {PATIENCE_SECONDS:g} s" if overdue else None)


@dataclass(eq=False)
class _Connection:
    """One UE's PDN connection."""

    ue: str = ""
    ends: list[Tunnel] = field(default_factory=list)
    bearers: dict[int, Bearer] = field(default_factory=dict)
    creating: dict[int, Bearer] = field(default_factory=dict)
    """By the request's sequence number, as is `deleting`."""
    deleting: dict[int, list[int]] = field(default_factory=dict)


class Ledger:
    def __init__(self, static_rule: bool = False, changed: Callable[[], None] = lambda: None) -> None:
        self.asks: dict[str, Ask] = {}
        """By Rx session, or for a static rule by the UE's address."""
        self.tunnels: dict[Tunnel, Bearer] = {}
        self._static_rule = static_rule
        self._changed = changed
        self._by_end: dict[Tunnel, _Connection] = {}
        self._by_ue: dict[str, _Connection] = {}

    def dedicated(self) -> list[Bearer]:
        return [bearer for link in self._by_ue.values() for bearer in link.bearers.values() if bearer.dedicated]

    def exists(self, bearer: Bearer) -> bool:
        connection = self._by_ue.get(bearer.ue)
        return connection is not None and bearer in connection.bearers.values()

    def refuse(self, session: str, why: str | None) -> None:
        """With None, the session waits for a bearer again."""
        if session in self.asks:
            self.asks[session].refusal = why

    def read_rx(self, message: Diameter, now: float) -> None:
        session = message.avps[diameter.SESSION_ID]
        if session is None or message.application != rx.APPLICATION:
            return
        if message.command == rx.SESSION_TERMINATION:
            self.asks.pop(session, None)
        elif message.command == rx.AA and message.is_request:
            ue = message.avps[rx.FRAMED_IP_ADDRESS]
            if ue and message.avps[rx.MEDIA_COMPONENT]:
                self.asks.setdefault(session, Ask(ue, now))
        elif message.command == rx.AA and message.result != diameter.SUCCESS:
            self.refuse(session, f"the PCRF refused it with result {message.result}")
        self._changed()

    def read_s11(self, message: Gtpc, destination: str, now: float) -> None:
        elements = message.elements
        connection = self._by_end.get(Tunnel(destination, message.teid))
        if message.kind == Kind.CREATE_SESSION_REQUEST:
            self._begin(elements)
        elif connection is None:
            return
        elif message.kind == Kind.CREATE_SESSION_RESPONSE:
            self._attached(connection, elements, now)
        elif message.kind == Kind.MODIFY_BEARER_REQUEST:
            self._note_tunnels(connection, elements)
        elif message.kind == Kind.CREATE_BEARER_REQUEST:
            self._creating(connection, message)
        elif message.kind == Kind.CREATE_BEARER_RESPONSE:
            self._created(connection, message)
        elif message.kind == Kind.DELETE_BEARER_REQUEST:
            connection.deleting[message.sequence] = elements.bearer_ids
        elif message.kind == Kind.DELETE_BEARER_RESPONSE:
            self._deleted(connection, connection.deleting.pop(message.sequence, []))
        elif message.kind == Kind.DELETE_SESSION_REQUEST:
            self._end(connection)
        self._changed()

    def _begin(self, request: Elements) -> None:
        mme = request.tunnel(Interface.S11_MME)
        if mme is None:
            return
        bearers = {
            identity: Bearer(context.qci, dedicated=False)
            for context in request.bearer_contexts
            for identity in context.bearer_ids
            if context.qci is not None
        }
        if mme in self._by_end:
            self._end(self._by_end[mme])
        self._by_end[mme] = _Connection(ends=[mme], bearers=bearers)

    def _attached(self, connection: _Connection, response: Elements, now: float) -> None:
        ue, gateway = response.ue_address, response.tunnel(Interface.S11_SGW)
        if connection.ue:  # a repeat
            return
        if not (response.accepted and ue and gateway):
            self._end(connection)
            return
        for stale in {self._by_ue.get(ue), self._by_end.get(gateway)}:
            if stale:
                self._end(stale)
        connection.ue = ue
        connection.ends.append(gateway)
        self._by_ue[ue] = self._by_end[gateway] = connection
        for bearer in connection.bearers.values():
            bearer.ue = ue
        self._note_tunnels(connection, response)
        if self._static_rule:
            self.asks[ue] = Ask(ue, now)

    def _note_tunnels(self, connection: _Connection, elements: Elements) -> None:
        for context in elements.bearer_contexts:
            for identity in context.bearer_ids:
                if bearer := connection.bearers.get(identity):
                    self._update(bearer, context)

    def _update(self, bearer: Bearer, context: Elements) -> None:
        self._forget_tunnels(bearer)
        # The response has a QoS only if the PCRF changed it.
        bearer.qci = context.qci or bearer.qci
        bearer.uplink = context.tunnel(Interface.S1U_SGW) or bearer.uplink
        bearer.downlink = context.tunnel(Interface.S1U_ENB) or bearer.downlink
        self.tunnels |= {tunnel: bearer for tunnel in (bearer.uplink, bearer.downlink) if tunnel}

    def _creating(self, connection: _Connection, request: Gtpc) -> None:
        # Open5GS asks for one bearer at a time. A UE may use it before the MME has answered.
        for context in request.elements.bearer_contexts[:1]:
            if context.qci is not None and request.sequence not in connection.creating:
                connection.creating[request.sequence] = Bearer(context.qci, dedicated=True, ue=connection.ue)
                self._update(connection.creating[request.sequence], context)

    def _created(self, connection: _Connection, response: Gtpc) -> None:
        bearer = connection.creating.pop(response.sequence, None)
        if bearer is None:
            return
        waiting = [ask for ask in self.asks.values() if ask.ue == connection.ue and not (ask.bearer or ask.refusal)]
        context = next((c for c in response.elements.bearer_contexts if c.accepted and c.bearer_ids), None)
        if response.elements.accepted and context:
            self._drop(connection, context.bearer_ids[0])
            connection.bearers[context.bearer_ids[0]] = bearer
            self._update(bearer, context)
            if waiting:
                waiting[0].bearer = bearer
        else:
            self._forget_tunnels(bearer)
            if waiting:
                waiting[0].refusal = f"the MME refused QCI {bearer.qci} with cause {response.elements.cause}"

    def _deleted(self, connection: _Connection, identities: list[int]) -> None:
        for identity in identities:
            bearer = connection.bearers.get(identity)
            if bearer and not bearer.dedicated:
                self._end(connection)
            self._drop(connection, identity)

    def _drop(self, connection: _Connection, identity: int) -> None:
        if bearer := connection.bearers.pop(identity, None):
            self._forget_tunnels(bearer)
            for ask in self.asks.values():
                if ask.bearer is bearer:
                    ask.bearer, ask.refusal = None, "the network released it"

    def _end(self, connection: _Connection) -> None:
        for identity in list(connection.bearers):
            self._drop(connection, identity)
        for bearer in connection.creating.values():
            self._forget_tunnels(bearer)
        for end in connection.ends:
            self._by_end.pop(end, None)
        connection.ends.clear()
        if self._by_ue.get(connection.ue) is connection:
            del self._by_ue[connection.ue]
            self.asks.pop(connection.ue, None)

    def _forget_tunnels(self, bearer: Bearer) -> None:
        # An eNodeB gives an idle UE's TEIDs to other bearers.
        for tunnel in (bearer.uplink, bearer.downlink):
            if tunnel and self.tunnels.get(tunnel) is bearer:
                del self.tunnels[tunnel]
