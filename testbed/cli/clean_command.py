"""`testbed clean`."""

from testbed.record.errors import BenchError


def command() -> None:
    """Remove what your killed runs have left, on every host that they used. Live runs are not touched."""
    import asyncio

    from testbed.bench.hosts.clean import clean

    cleaned = asyncio.run(clean())
    for line in cleaned.done:
        print(line)
    if cleaned.problems:
        raise BenchError("not everything could be cleaned:\n  " + "\n  ".join(cleaned.problems))
    if not cleaned.done:
        print("nothing was left")
