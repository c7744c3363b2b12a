"""A testbed for mission-critical push-to-talk over LTE and eMBMS."""

__version__ = "0.1.0"
