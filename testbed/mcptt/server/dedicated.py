"""Dedicated bearers, asked of the PCRF over Rx. Without one, speech takes the UE's default bearer."""

import asyncio

from testbed.mcptt.diameter_peer import Identity, Peer, PeerError
from testbed.mcptt.runtime import Runtime
from testbed.mcptt.server.config import RxConfig
from testbed.record.observation import RX_TAP
from testbed.wire import diameter, mcptt_sip, rx
from testbed.wire.diameter import Diameter, avps
from testbed.wire.rx import Flow, SpecificAction

_BITRATE = 80_000  # PCMU with its headers
_ALLOCATION_SECONDS = 4.0  # an idle UE has to be paged first


class DedicatedBearers:
    def __init__(self, runtime: Runtime, domain: str, config: RxConfig) -> None:
        self._runtime = runtime
        self._config = config
        identity = Identity(f"mcptt.{domain}", domain, rx.APPLICATION)
        handlers = {rx.RE_AUTH: self._on_report, rx.ABORT_SESSION: self._on_abort}
        self._peer = Peer(runtime, runtime.network(RX_TAP), identity, handlers)
        self.sessions: dict[str, asyncio.Event] = {}

    async def connect(self) -> None:
        await self._peer.connect(self._config.pcrf)

    async def close(self) -> None:
        # A bearer outlives the connection that asked for it.
        await asyncio.gather(*map(self.release, list(self.sessions)))
        await self._peer.disconnect()

    async def request(self, flows: list[Flow]) -> str:
        """Returns the Rx session to release, once the bearer is up or known not to come."""
        session = self._peer.new_session()
        reported = self.sessions[session] = asyncio.Event()
        # Floor control rides in the audio component: Open5GS refuses one of type application.
        sub_components = (
            rx.MEDIA_SUB_COMPONENT(avps(rx.FLOW_NUMBER(number), *map(rx.FLOW_DESCRIPTION, flow.descriptions())))
            for number, flow in enumerate(flows, 1)
        )
        rates = rx.MAX_BITRATE_UL(_BITRATE), rx.MAX_BITRATE_DL(_BITRATE)
        component = avps(
            rx.MEDIA_COMPONENT_NUMBER(1),
            *sub_components,
            rx.MEDIA_TYPE(rx.AUDIO),
            *rates,
            rx.FLOW_STATUS(rx.FLOW_ENABLED),
        )
        try:
            answer = await self._peer.request(
                rx.AA,
                session,
                rx.AF_APPLICATION_ID(mcptt_sip.SERVICE),
                rx.MEDIA_COMPONENT(component),
                *map(rx.SPECIFIC_ACTION, SpecificAction),
                rx.FRAMED_IP_ADDRESS(flows[0].ue[0]),
                rx.MCPTT_IDENTIFIER("mcpttp"),
            )
            if answer.result != diameter.SUCCESS:
                raise PeerError(f"the PCRF answered with result {answer.result}")
            if self._config.reports_allocation:
                await asyncio.wait_for(reported.wait(), _ALLOCATION_SECONDS)
        except (PeerError, TimeoutError) as error:
            self._runtime.log.warning("no dedicated bearer for %s: %s", flows[0].ue[0], error or "no report")
        return session

    async def release(self, session: str) -> None:
        if self.sessions.pop(session, None):
            try:
                await self._peer.request(rx.SESSION_TERMINATION, session, diameter.TERMINATION_CAUSE(rx.LOGOUT))
            except PeerError as error:
                self._runtime.log.warning("%s", error)

    def _on_report(self, peer: Peer, request: Diameter) -> None:
        reported = self.sessions.get(request.avps.need(diameter.SESSION_ID))
        peer.answer(request, result=diameter.SUCCESS if reported else diameter.UNKNOWN_SESSION)
        if reported:
            reported.set()

    def _on_abort(self, peer: Peer, request: Diameter) -> None:
        peer.answer(request)
        self._runtime.spawn(self.release(request.avps.need(diameter.SESSION_ID)))
