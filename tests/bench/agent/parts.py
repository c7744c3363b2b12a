"""A part that does whatever a test of the agent needs."""

import asyncio
import os
import subprocess
import time

from testbed.mcptt.runtime import Runtime
from testbed.record.audio import PlayedFrame, Recording
from testbed.record.errors import BenchError


class Puppet:
    def __init__(self, runtime: Runtime, config: dict[str, int]):
        self._runtime = runtime
        self._config = config

    async def start(self):
        print("a stray line")
        self._runtime.log.info("started")
        self._socket = self._runtime.network("puppet").open(self._config["port"], lambda payload, source: None)

    async def stop(self):
        pass

    async def speak(self, pcm):
        self._runtime.indicate("spoke", octets=len(pcm))
        self._socket.send(b"hello", self._socket.local)
        return self._runtime.loop.time()

    async def record(self):
        pass

    async def recording(self, patience=0.0):
        now = self._runtime.loop.time()
        return Recording(now, 8000, bytes(1_000_000), (PlayedFrame(now, 1, 2, True),))

    async def seconds_to(self, label, at):
        return at - self._runtime.loop.time()

    async def own_clock(self):
        return self._runtime.loop.time()

    async def identity(self):
        return os.getpid()

    async def refuse(self):
        raise BenchError("the database is locked")

    async def linger(self):
        try:
            await asyncio.sleep(600)
        finally:
            self._runtime.indicate("cancelled")

    async def stall(self, seconds):
        time.sleep(seconds)

    async def crash(self):
        self._runtime.loop.call_soon(lambda: 1 / 0)

    async def have_child(self):
        subprocess.Popen(["sleep", "605"])
