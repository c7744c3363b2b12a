"""Bytes to frozen messages and back. No I/O."""
