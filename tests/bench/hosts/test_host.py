"""One contract for every form of host."""

import asyncio
import os
import signal
from pathlib import Path

import pytest

from testbed.bench import checks
from testbed.bench.hosts.process import Watch
from testbed.record.errors import BenchError, NodeDied
from tests.bench.lab import bench_with, processes_of_runs
from tests.needs import needs
from tests.support import free_port, on_wall_clock, write_program

pytestmark = pytest.mark.realtime

AWKWARD = ["", "two words", "it's", '"', "$HOME", "`id`", "$(id)", "a;b", "*", "-n", "a\nb", "\\", "é", "a=b", "!!"]


def test_commands_and_files(hosts, journals):
    async def work():
        async with bench_with(hosts) as bench:
            host = await bench.host("lab")
            echoed = await host.run(["printf", "%s\\0", *AWKWARD])
            assert echoed.out.split("\0")[:-1] == AWKWARD

            every_byte = bytes(range(256)) * 40 + b"\\c\\n%s\n\n.\n-KILL\n"
            path = await host.write("a node/$key's.conf", every_byte)
            assert await host.read(path) == every_byte
            assert Path(path).stat().st_mode & 0o777 == 0o600
            assert Path(path).parent.parent.stat().st_mode & 0o777 == 0o700

            script = 'echo "$PWD $GREETING"; echo trouble >&2; exit 7'
            done = await host.run(["sh", "-c", script], cwd="/usr", env={"GREETING": "a 'b'"}, check=False)
            assert (done.status, done.out, done.err) == (7, "/usr a 'b'\n", "trouble")
            with pytest.raises(BenchError, match=r"sh on .* ended with status 7: trouble"):
                await host.run(["sh", "-c", script])
            with pytest.raises(BenchError, match=r"did not end within 0\.2 s"):
                await host.run(["sleep", "600"], timeout=0.2)

            assert (await host.which("sh")).endswith("/sh")
            assert await host.which("no-such-program") is None
            assert journals()
        assert not Path(path).parent.parent.exists()

    on_wall_clock(work())
    assert not journals()


def test_watching_a_program(hosts, tmp_path, tag):
    async def work():
        async with bench_with(hosts) as bench:
            host, deaths, log = await bench.host("lab"), asyncio.Queue(), tmp_path / "enb.log"
            failures = {r"MAC failure (\d+)": r"the core rejected the key of IMSI \1"}
            watch = Watch("enb", log, failures, on_death=deaths.put_nowait)

            echo = await host.start(["cat"], watch)
            echo.write(f"listening on 5060 with key {bench.secret('k').upper()}\n".encode())
            assert (await echo.wait_for(r"listening on (\d+)", 30))[1] == "5060"
            with pytest.raises(BenchError, match=r"not attached after 0\.1 s. Its log ends:\n +listening"):
                await echo.wait_for("listening", 0.1, "attached", since=echo.line_count)
            echo.write(b"MAC failure 001\n")
            with pytest.raises(NodeDied, match="node enb died: the core rejected the key of IMSI 001"):
                await echo.wait_for("attached", 30)
            await echo.stop()
            await echo.stop()
            assert log.read_text().startswith("listening on 5060 with key (secret)\nMAC failure 001\n")

            await host.start(["sh", "-c", "sleep 601 & printf 'last words'; ulimit -c 0; kill -SEGV $$"], watch)
            death = await deaths.get()
            assert death.node == "enb" and "was killed by SIGSEGV" in death.detail and "last words" in death.detail

            stubborn = await host.start(["sh", "-c", "trap '' TERM; sleep 602 & echo deaf; wait"], watch)
            await stubborn.wait_for("deaf", 30)
            await stubborn.stop(grace=0.1)
            assert stubborn.status == -signal.SIGKILL and deaths.empty()
            assert not any("sleep 60" in line for line in processes_of_runs(tag).values())

            await host.run(["sh", "-c", "setsid sleep 603 >/dev/null 2>&1 & sleep 0.1"])  # as a daemon escapes

    on_wall_clock(work())
    assert not any("sleep 60" in line for line in processes_of_runs(tag).values())


def test_more_programs_than_one_ssh_connection_carries(sshd):
    async def work():
        async with bench_with({"lab": sshd.host()}) as bench:
            host = await bench.host("lab")
            for process in await asyncio.gather(*(host.start(["sh", "-c", "echo up; cat"]) for _ in range(12))):
                await process.wait_for("up", 30)

    on_wall_clock(work())


def test_sudo_is_used_only_where_the_topology_says(home, tmp_path, monkeypatch):
    write_program(tmp_path / "sudo", '[ "$1 $2" = "-n --" ] || exit 1\nshift 2\nBY_SUDO=yes exec "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    async def by_sudo(allowed, privileged):
        async with bench_with({"local": {"sudo": allowed}}) as bench:
            host = await bench.host("local")
            return (await host.run(["sh", "-c", "echo $BY_SUDO"], privileged=privileged)).out == "yes\n"

    cases = [(True, True), (True, False), (False, True)]
    assert [on_wall_clock(by_sudo(*case)) for case in cases] == [True, False, False]


def test_a_hosts_path_is_searched_first(home, tmp_path):
    write_program(tmp_path / "date", "echo ours")

    async def work():
        async with bench_with({"local": {"path": [str(tmp_path)]}}) as bench:
            host = await bench.host("local")
            assert (await host.run(["date"])).out == "ours\n"
            assert (await checks.program(host, "date", "")).what == f"date is {tmp_path}/date"
            assert "install it" in (await checks.program(host, "srsnothing", "install it")).remedy

    on_wall_clock(work())


def test_a_taken_port_names_its_holder(home):
    needs("ss")
    port = free_port()

    async def work():
        async with bench_with() as bench:
            host = await bench.host("local")
            assert (await checks.port_free(host, "tcp", "127.0.0.1", port)).level == "ok"
            async with await asyncio.start_server(print, "127.0.0.1", port):
                assert (await checks.port_free(host, "tcp", "127.0.0.2", port)).level == "ok"
                assert (await checks.port_free(host, "udp", "127.0.0.1", port)).level == "ok"
                with pytest.raises(BenchError, match=rf"is held by .* \(process {os.getpid()}\); stop that"):
                    checks.require([await checks.port_free(host, "tcp", "0.0.0.0", port)])

    on_wall_clock(work())
