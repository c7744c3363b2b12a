"""Calls, talk bursts and violations found in any system's capture."""
