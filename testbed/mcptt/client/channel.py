"""A client's reception of one call on an MBMS subchannel."""

from collections.abc import Callable

from testbed.mcptt.client.handset import Handset
from testbed.mcptt.client.mbms import open_multicast
from testbed.mcptt.media.srtp import Unprotector
from testbed.record.observation import Address
from testbed.wire.control import Control, parse_controls
from testbed.wire.rtp import Rtp, is_rtcp, parse_rtp


class Channel:
    def __init__(
        self,
        handset: Handset,
        media: Address,
        floor: Address | None,
        on_rtp: Callable[[Rtp], None],
        on_control: Callable[[Control], None],
    ) -> None:
        self.media = media
        self.from_setup = False
        """It lasts for the whole call, not for one conversation."""
        self.ssrc: int | None = None
        self.unprotector: Unprotector | None = None
        self._heard = handset.bearer.heard
        self._on_rtp = on_rtp
        self._on_control = on_control
        self._sockets = [open_multicast(handset.network, media, self._received)]
        try:
            if floor and floor != media:
                self._sockets.append(open_multicast(handset.network, floor, self._received))
        except ValueError:
            self.close()
            raise

    def close(self) -> None:
        for socket in self._sockets:
            socket.close()

    def _received(self, data: bytes, source: Address) -> None:
        # The subchannel may already belong to another call, if we missed the end of ours.
        if is_rtcp(data):
            for message in parse_controls(data):
                if self.ssrc in (None, message.ssrc):
                    self._on_control(message)
        else:
            packet = self.unprotector.unprotect(data) if self.unprotector else parse_rtp(data)
            if self.ssrc in (None, packet.ssrc):
                self._on_rtp(packet)
        self._heard()
