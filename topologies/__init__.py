"""The shipped topologies. Installed as testbed_topologies."""
