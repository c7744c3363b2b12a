"""Nodes on an in-memory network with no cell."""

import random

from testbed_drivers.emulated.fabric import Fabric

from testbed.mcptt.net import Taps
from testbed.mcptt.runtime import Runtime


class Lan:
    """Make it on a running loop."""

    def __init__(self):
        self.fabric = Fabric()
        self.observations = []

    def node(self, address, observe=None):
        taps = Taps(observe or self.observations.append)
        return Runtime(address, self.fabric.stack(address), random.Random(address), taps, lambda event: None)
