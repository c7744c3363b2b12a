"""Whether a host is set up to keep a radio supplied with samples."""

from typing import TYPE_CHECKING

from testbed.bench.checks import Finding

if TYPE_CHECKING:
    from testbed.bench.hosts.host import Host

_GOVERNORS = "cat /sys/devices/system/cpu/cpu*/cpufreq/scaling_governor"


async def real_time_findings(host: "Host") -> list[Finding]:
    governors = set((await host.run(["sh", "-c", _GOVERNORS], check=False)).out.split())
    real_time = await host.run(["chrt", "--fifo", "1", "true"], check=False, privileged=True)
    findings = []
    if scaling := sorted(governors - {"performance"}):
        what = f"host {host.name} has the CPU governor {scaling[0]}, which makes samples late"
        findings.append(Finding("warning", what, "run `cpupower frequency-set -g performance` there"))
    elif governors:  # a virtual machine has none
        findings.append(Finding("ok", f"host {host.name} has the CPU governor performance"))
    if real_time.status:
        remedy = "give the host `sudo: true`, or the user an rtprio limit in /etc/security/limits.conf"
        findings.append(Finding("warning", f"programs on host {host.name} cannot have real-time priority", remedy))
    return findings
