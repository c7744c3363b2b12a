"""Bringing a bench up for a test, and down whatever happens."""

import asyncio
from contextlib import asynccontextmanager


@asynccontextmanager
async def running(bench):
    try:
        await bench.up()
        yield bench
    finally:
        await bench.down()


def while_up(bench, work=None):
    async def session():
        async with running(bench):
            if work:
                await bench.guard(work())

    asyncio.run(session())
