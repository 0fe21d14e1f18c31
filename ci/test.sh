#!/usr/bin/env bash
# The README's test command, on two processes.
set -euo pipefail
pip install --quiet pytest-xdist
export PYTEST_ADDOPTS="-n 2"
pip install ".[test]" && pytest
