#!/usr/bin/env bash
# The README's test command, on two processes. A warning of the optimising compiler fails it.
set -euo pipefail
pip install --quiet pytest-xdist
export PYTEST_ADDOPTS="-n 2" CXXFLAGS=-Werror
pip install ".[test]" && pytest
