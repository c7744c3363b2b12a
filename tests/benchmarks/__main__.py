"""`python -m tests.benchmarks [NAME...]` runs the named benchmarks, or all. They need an idle machine."""

import subprocess
import sys
from pathlib import Path

known = [path.stem.removeprefix("bench_") for path in sorted(Path(__file__).parent.glob("bench_*.py"))]
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark {unknown.pop()}; there are {', '.join(known)}")
failed = []
for name in sys.argv[1:] or known:
    print(f"== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"{__package__}.bench_{name}"]).returncode:
        failed.append(name)
sys.exit(f"did not run to the end: {', '.join(failed)}" if failed else 0)
