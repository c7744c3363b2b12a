"""`testbed agent`."""


def command() -> None:
    """Run nodes for an orchestrator, which starts this itself and speaks JSON lines on standard input and output."""
    from testbed.bench.agent.service import serve

    serve()
