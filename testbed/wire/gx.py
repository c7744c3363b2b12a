"""Commands and AVPs of Gx (TS 29.212), by which a PCRF has the gateway add and remove bearers."""

from enum import IntEnum

from testbed.wire import rx
from testbed.wire.diameter import VENDOR_3GPP, Avp, avps, grouped, text, unsigned

APPLICATION = 16777238
RE_AUTH, CREDIT_CONTROL = 258, 272

REQUEST_NUMBER = unsigned(415)
REQUEST_TYPE = unsigned(416)
RULE_INSTALL = grouped(1001, VENDOR_3GPP)
RULE_REMOVE = grouped(1002, VENDOR_3GPP)
RULE_DEFINITION = grouped(1003, VENDOR_3GPP)
RULE_NAME = text(1005, VENDOR_3GPP)
PRECEDENCE = unsigned(1010, VENDOR_3GPP)
QOS_INFORMATION = grouped(1016, VENDOR_3GPP)
GUARANTEED_BITRATE_DL = unsigned(1025, VENDOR_3GPP)
GUARANTEED_BITRATE_UL = unsigned(1026, VENDOR_3GPP)
QCI = unsigned(1028, VENDOR_3GPP)
ARP = grouped(1034, VENDOR_3GPP, mandatory=False)
PRIORITY_LEVEL = unsigned(1046, VENDOR_3GPP, mandatory=False)
PRE_EMPTION_CAPABILITY = unsigned(1047, VENDOR_3GPP, mandatory=False)
PRE_EMPTION_VULNERABILITY = unsigned(1048, VENDOR_3GPP, mandatory=False)
DEFAULT_BEARER_QOS = grouped(1049, VENDOR_3GPP, mandatory=False)
FLOW_INFORMATION = grouped(1058, VENDOR_3GPP, mandatory=False)
FLOW_DIRECTION = unsigned(1080, VENDOR_3GPP, mandatory=False)

INITIAL, TERMINATION = 1, 3
AUTHORIZE_ONLY = 0
GBR_QCIS = frozenset({1, 2, 3, 4, 65, 66, 67, 75})
"""TS 23.203, table 6.1.7."""

_ENABLED, _DISABLED = 0, 1


class Direction(IntEnum):
    DOWNLINK = 1
    UPLINK = 2
    BOTH = 3


Filter = tuple[Direction, str]
"""Whatever the direction, the description has the downlink's wording."""


def install_rule(name: str, filters: list[Filter], qci: int, priority: int, downlink: int, uplink: int) -> Avp | None:
    """The bearer may pre-empt others, and cannot be pre-empted. The rates are bit/s, and count for a GBR QCI only."""
    rates = (
        rx.MAX_BITRATE_UL(uplink),
        rx.MAX_BITRATE_DL(downlink),
        GUARANTEED_BITRATE_UL(uplink),
        GUARANTEED_BITRATE_DL(downlink),
    )
    arp = avps(PRIORITY_LEVEL(priority), PRE_EMPTION_CAPABILITY(_ENABLED), PRE_EMPTION_VULNERABILITY(_DISABLED))
    definition = avps(
        RULE_NAME(name),
        *(FLOW_INFORMATION(avps(rx.FLOW_DESCRIPTION(flow), FLOW_DIRECTION(way))) for way, flow in filters),
        rx.FLOW_STATUS(rx.FLOW_ENABLED),
        QOS_INFORMATION(avps(QCI(qci), *(rates if qci in GBR_QCIS else ()), ARP(arp))),
        PRECEDENCE(qci),
    )
    return RULE_INSTALL(avps(RULE_DEFINITION(definition)))


def remove_rule(name: str) -> Avp | None:
    return RULE_REMOVE(avps(RULE_NAME(name)))
