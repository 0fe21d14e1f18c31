"""Runs every benchmark, or those named: python -m bench [NAME ...]. It fails if a target is
missed."""

import subprocess
import sys
from pathlib import Path

_HELPERS = {"__main__", "chart", "measuring", "test_fit", "workloads"}
names = sys.argv[1:] or sorted({own.stem for own in Path(__file__).parent.glob("*.py")} - _HELPERS)
missed = []
for name in names:
    print(f"== {name}", flush=True)
    missed += [name] * bool(subprocess.run([sys.executable, "-m", f"bench.{name}"]).returncode)
sys.exit(f"Missed or failed: {', '.join(missed)}" if missed else 0)
