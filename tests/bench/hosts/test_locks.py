import asyncio
import os
import secrets
import signal

import pytest

from testbed.bench.hosts.locks import Busy
from testbed.record.errors import BenchError
from tests.bench.lab import bench_with
from tests.support import on_wall_clock

pytestmark = pytest.mark.realtime


@pytest.fixture
def name():
    return f"test-{secrets.token_hex(4)}"


def test_the_second_run_is_told_who_holds_the_bench_and_can_wait(home, name, capsys):
    async def work():
        async with bench_with(name=name) as first, bench_with(name=name) as second:
            locks = (await first.host("local")).machine.locks
            assert f"process {os.getpid()}" in await locks.holder(name)
            for _ in range(2):
                with pytest.raises(Busy, match=rf"{name} on host local is held by \S+@\S+, process {os.getpid()}"):
                    await second.host("local")
            async with bench_with(name=name, wait=60) as third:
                waiting = asyncio.ensure_future(third.host("local"))
                while "waiting: " not in capsys.readouterr().err:
                    await asyncio.sleep(0.05)
                assert not waiting.done()
                await first.down()
                await waiting
            assert await locks.holder(name) is None

    on_wall_clock(work())


def test_equipment_is_locked_on_its_own_host(sshd, name):
    serial = f"sdr-{name}/../a b"

    async def work():
        async with bench_with({"lab": sshd.host()}) as first, bench_with({"lab": sshd.host()}) as second:
            lock = await (await first.host("lab")).lock(serial)
            with pytest.raises(Busy, match="on host lab is held by"):
                await (await second.host("lab")).lock(serial)
            await lock.release()
            await lock.release()
            await (await second.host("lab")).lock(serial)

    on_wall_clock(work())


def test_of_many_at_once_exactly_one_gets_it(home, name):
    async def take(got, all_tried):
        async with bench_with(name=name) as bench:
            got += await asyncio.gather(bench.host("local"), return_exceptions=True)
            await all_tried.wait()

    async def work():
        got, all_tried = [], asyncio.Barrier(5)
        await asyncio.gather(*(take(got, all_tried) for _ in range(5)))
        assert sum(isinstance(result, Busy) for result in got) == 4

    on_wall_clock(work())


def test_a_run_that_loses_its_lock_does_not_go_on(home, name):
    async def work():
        async with bench_with() as bench:
            lock = await (await bench.host("local")).lock(name)
            lock.process.signal(signal.SIGKILL)
            with pytest.raises(BenchError, match="the lock was lost"):
                await bench.guard(asyncio.sleep(60))
            await (await bench.host("local")).lock(name)  # its file, left behind, locks nothing

    on_wall_clock(work())
