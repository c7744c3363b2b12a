"""SRTP for speech on the MBMS bearer. Each call has its own key, derived from the group's and a key id."""

import hmac

from pylibsrtp import Error, Policy, Session

from testbed.record.errors import WireError
from testbed.wire.rtp import Rtp, parse_rtp

_STRIDE = 30000  # libsrtp follows a jump of up to half the sequence space
_MOST_ROLLOVERS = 4096


def _session(group_key: str, key_id: int, direction: int) -> Session:
    key = hmac.digest(group_key.encode(), key_id.to_bytes(4), "sha256")[:30]
    return Session(Policy(key=key, ssrc_type=direction))


class Protector:
    def __init__(self, group_key: str, key_id: int) -> None:
        self.key_id = key_id
        self.rollovers = 0
        self._session = _session(group_key, key_id, Policy.SSRC_ANY_OUTBOUND)
        self._highest = 0

    def protect(self, packet: Rtp) -> bytes | None:
        """None for a sequence number that was already used, or is too old to tell."""
        try:
            data = self._session.protect(packet.to_bytes())
        except Error:
            return None
        if packet.sequence < self._highest - 0x8000:
            self.rollovers += 1
            self._highest = packet.sequence
        elif packet.sequence < self._highest + 0x8000:
            self._highest = max(self._highest, packet.sequence)
        return data


class Unprotector:
    def __init__(self, group_key: str, key_id: int) -> None:
        self.rollovers = 0
        """The sender's counter, as last signalled."""
        self._key = group_key, key_id
        self._session: Session | None = None

    def unprotect(self, data: bytes) -> Rtp:
        if self._session:
            try:
                return parse_rtp(self._session.unprotect(data))
            except Error as error:
                if "authentication" not in str(error):
                    raise WireError(f"SRTP: {error}") from error
        # The first packet, or the first after a long absence. The signalled counter may be just out of date.
        for rollovers in (self.rollovers, self.rollovers + 1):
            session = self._wound_forward(rollovers, parse_rtp(data))
            try:
                packet = parse_rtp(session.unprotect(data))
            except Error:
                continue
            self._session = session
            return packet
        raise WireError("SRTP authentication failed")

    def _wound_forward(self, rollovers: int, packet: Rtp) -> Session:
        """pylibsrtp cannot set the rollover counter, so the receiver is led there with our own packets."""
        receiver = _session(*self._key, Policy.SSRC_ANY_INBOUND)
        sender = _session(*self._key, Policy.SSRC_ANY_OUTBOUND)
        for index in range(0, min(rollovers, _MOST_ROLLOVERS) * 0x10000 + packet.sequence - 128, _STRIDE):
            receiver.unprotect(sender.protect(Rtp(0, index & 0xFFFF, 0, packet.ssrc, b"").to_bytes()))
        return receiver
