"""Each of these skips the test, with the reason, where the machine lacks something."""

import os
import shutil
import socket
import subprocess
from functools import cache

import pytest


def installed(program):
    """Its path, or None. Daemons are in folders that an ordinary user's PATH lacks."""
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/local/sbin:/usr/sbin:/sbin")


def needs(*programs):
    if missing := [program for program in programs if not installed(program)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


@cache
def _succeeds(*line):
    return subprocess.run(line, capture_output=True).returncode == 0


def needs_namespaces(*, root=False, tun=False):
    needs("unshare", "nsenter")
    unshare = "unshare", "--net", *([] if root else ["--map-root-user"])
    if not _succeeds(*unshare, "true"):
        pytest.skip("it takes root" if root else "user and network namespaces cannot be made here")
    if tun and not _succeeds(*unshare, "sh", "-c", ": <>/dev/net/tun"):
        pytest.skip("no TUN device can be made in a namespace here")


def needs_sctp():
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP).close()
    except OSError:
        pytest.skip("the kernel has no SCTP, and LD_PRELOAD has nothing in its place")
