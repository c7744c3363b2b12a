"""TMGIs that a BM-SC has leased out, until they expire or are given back."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from testbed.mcptt.diameter_peer import Peer
from testbed.mcptt.runtime import Runtime, Timer
from testbed.wire.mbms_control import make_tmgi

MOST_TMGIS = 256


@dataclass
class Lease:
    tmgi: bytes
    peer: Peer
    timer: Timer


class TmgiPool:
    def __init__(
        self, runtime: Runtime, plmn: tuple[str, str], lifetime: int, expired: Callable[[Lease], None]
    ) -> None:
        self.lifetime = lifetime
        self.leases: dict[bytes, Lease] = {}
        self._runtime = runtime
        self._plmn = plmn
        self._expired = expired

    def allocate(self, peer: Peer) -> Lease | None:
        if len(self.leases) >= MOST_TMGIS:
            return None
        candidates = (make_tmgi(service, *self._plmn) for service in itertools.count(1))
        tmgi = next(tmgi for tmgi in candidates if tmgi not in self.leases)
        self.leases[tmgi] = Lease(tmgi, peer, Timer(self._runtime, lambda: self._expired(self.leases[tmgi])))
        self.leases[tmgi].timer.start(self.lifetime)
        return self.leases[tmgi]

    def held_by(self, peer: Peer, tmgi: bytes | None) -> Lease | None:
        """A server keeps its TMGIs when it reconnects."""
        lease = self.leases.get(tmgi or b"")
        if lease is None or lease.peer.host != peer.host:
            return None
        lease.peer = peer
        return lease

    def free(self, lease: Lease) -> None:
        lease.timer.stop()
        del self.leases[lease.tmgi]
