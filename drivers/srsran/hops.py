"""Following a trial's broadcast packets from hop to hop, so that a loss names where it happened."""

from collections import Counter
from collections.abc import Mapping, Sequence

from testbed.record.trial import Scalar

Passed = Sequence[tuple[float, int]]
"""The age and digest of each packet that a hop saw."""

_PLACES = {"server": "the server", "bmsc": "the BM-SC", "gateway": "srsmbms", "m1": "srsenb"}


def account(hops: Mapping[str, Passed], ues: Mapping[str, Passed], in_flight: float) -> dict[str, Scalar]:
    """Hops are in the path's order. Packets of the last `in_flight` seconds may be on their way and do not count."""
    sent = Counter(packet for age, packet in next(iter(hops.values())) if age > in_flight)
    if not sent:
        return {}
    readings: dict[str, Scalar] = {}
    losses: list[str] = []
    before, left = "", sent
    for hop, passed in hops.items():
        here = left & Counter(packet for _, packet in passed)
        readings[f"mbms_at_{hop}"] = here.total()
        if lost := left.total() - here.total():
            losses.append(f"{lost} between {_PLACES[before]} and {_PLACES[hop]}")
        before, left = hop, here
    received = {ue: (left & Counter(packet for _, packet in passed)).total() for ue, passed in ues.items()}
    if received:
        readings["mbms_at_ue"] = min(received.values())
    losses += (
        f"{left.total() - n} between {_PLACES[before]} and {ue}" for ue, n in received.items() if n < left.total()
    )
    if losses:
        readings["mbms_lost_at"] = "; ".join(losses)
    return readings
