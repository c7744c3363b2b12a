"""Parts that run in another process, on any host, behind `testbed agent`."""
