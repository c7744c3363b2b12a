"""Removing what dead runs have left, and nothing else."""

from collections.abc import Collection
from dataclasses import dataclass, field

from testbed.bench.hosts.journal import MARKER, DeadRun, Journal, dead_runs, run_directory
from testbed.bench.hosts.machine import Machine, Run
from testbed.record.errors import BenchError

# Prints a line for each thing that it removes. It goes round again for children that were born meanwhile.
_SWEEP = (
    'ours() { grep -lszxF -- "$1" /proc/[0-9]*/environ | cut -d/ -f3; }; '
    'for p in $(ours "$1"); do n=$(cat /proc/$p/comm) && kill -TERM $p && echo "process $p ($n)"; done 2>/dev/null; '
    'for i in $(seq 40); do left=$(ours "$1"); [ -n "$left" ] || break; '
    "[ $i -lt 20 ] || kill -KILL $left 2>/dev/null; sleep 0.1; done; "
    '[ -z "$left" ] || { echo processes $left will not end >&2; exit 1; }; '
    '[ ! -e "$2" ] || { rm -rf -- "$2" && echo "directory $2"; }'
)


@dataclass
class Cleaned:
    removed: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


async def clean(reachable: Collection[str | None] | None = None) -> Cleaned:
    """With `reachable`, only runs that kept to those SSH destinations (None is this machine) are cleaned."""
    cleaned = Cleaned()
    for dead in dead_runs():
        if reachable is None or all(spec.ssh in reachable for spec in dead.hosts.values()):
            done = [await _clean_host(dead, name, cleaned) for name in dead.hosts]
            if all(done):
                dead.path.unlink()
    return cleaned


async def _clean_host(dead: DeadRun, name: str, cleaned: Cleaned) -> bool:
    """False if it is worth trying again."""
    try:
        machine = await Machine.connect(name, dead.hosts[name], Run(Journal(), lambda error: None))
        try:
            sweep = ["sh", "-c", _SWEEP, "clean", f"{MARKER}={dead.run_id}", run_directory(dead.run_id, name)]
            swept = await machine.host.run(sweep, privileged=True)
            cleaned.removed += [f"{name}: {line}" for line in swept.out.splitlines()]
            for undo in reversed(dead.undo.values()):
                if undo.host == name:
                    undone = await machine.host.run(undo.command, privileged=undo.privileged, check=False)
                    if undone.status:
                        cleaned.problems.append(f"{name}: `{' '.join(undo.command)}` failed: {undone.err}")
                    else:
                        cleaned.removed.append(f"{name}: ran `{' '.join(undo.command)}`")
        finally:
            await machine.close()
    except BenchError as error:
        cleaned.problems.append(f"{name}: {error}")
        return False
    return True
