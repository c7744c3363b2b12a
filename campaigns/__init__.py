"""The shipped campaigns. Installed as testbed_campaigns."""
