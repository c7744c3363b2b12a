"""A part that asks whether a SIP peer is there."""

import asyncio
from dataclasses import dataclass

from testbed.mcptt.runtime import Runtime
from testbed.record.observation import Address
from testbed.wire.sip import SipMessage, parse_sip

_PORTS = range(5160, 5260)
_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class SipPingConfig:
    peer: Address


class SipPing:
    def __init__(self, runtime: Runtime, config: SipPingConfig) -> None:
        self._runtime = runtime
        self._peer = config.peer
        self._call_id = ""
        self._answered = asyncio.Event()

    async def start(self) -> None:
        self._socket = self._runtime.network(None).open_any(_PORTS, self._received)

    async def stop(self) -> None:
        """Its socket goes with the runtime."""

    async def answers(self, seconds: float) -> bool:
        """To an OPTIONS. A refusal is an answer too."""
        here, there = ("{}:{}".format(*address) for address in (self._socket.local, self._peer))
        self._call_id = token = self._runtime.token(12)
        self._answered.clear()
        headers = (
            ("Via", f"SIP/2.0/UDP {here};branch=z9hG4bK{token}"),
            ("Max-Forwards", "70"),
            ("From", f"<sip:testbed@{here}>;tag={token[:8]}"),
            ("To", f"<sip:{there}>"),
            ("Call-ID", token),
            ("CSeq", "1 OPTIONS"),
        )
        request = SipMessage("OPTIONS", f"sip:{there}", headers=headers).to_bytes()
        for _ in range(round(seconds / _RETRY_SECONDS)):
            self._socket.send(request, self._peer)
            try:
                await asyncio.wait_for(self._answered.wait(), _RETRY_SECONDS)
            except TimeoutError:
                continue
            return True
        return False

    def _received(self, data: bytes, source: Address) -> None:
        message = parse_sip(data)
        if message.status and message.call_id == self._call_id:
            self._answered.set()
