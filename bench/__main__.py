"""Runs every benchmark, or those named: python -m bench [NAME ...]. It fails if a target is
missed. The long simulation `levels` runs only by name."""

import subprocess
import sys
from pathlib import Path

_LEFT_OUT = {"__main__", "chart", "levels", "measuring", "test_fit", "workloads"}
names = sys.argv[1:] or sorted({own.stem for own in Path(__file__).parent.glob("*.py")} - _LEFT_OUT)
missed = []
for name in names:
    print(f"== {name}", flush=True)
    missed += [name] * bool(subprocess.run([sys.executable, "-m", f"bench.{name}"]).returncode)
sys.exit(f"Missed or failed: {', '.join(missed)}" if missed else 0)
