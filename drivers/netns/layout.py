"""The names and numbers on which the plumbing and the cell agree."""

CORE_LINK = "core0"
"""In every core node's namespace, and in the cell's."""
UE_LINK = "lte0"
UE_MAC = "02:00:00:00:00:01"
"""Of every UE. Each has a link to itself, with no ARP on it."""


def radio_link(address: str) -> str:
    """The cell's end of a UE's link."""
    return "ue" + bytes(map(int, address.split("."))).hex()
