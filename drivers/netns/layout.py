"""The names and numbers on which the namespaces' wiring and the cell agree."""

CORE_LINK = "core0"
"""In every core node's namespace, and in the cell's."""
UE_LINK = "lte0"
UE_MAC = "02:00:00:00:00:01"
"""Of every UE. Each has a link to itself, with no ARP on it."""


def link_to(address: str) -> str:
    """The end of a node's link that is in the cell's namespace."""
    return "to" + bytes(map(int, address.split("."))).hex()
