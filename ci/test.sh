#!/usr/bin/env bash
# The README's test command, on two processes. A warning of the optimising compiler fails it.
set -euo pipefail
pip install --quiet pytest-xdist
export PYTEST_ADDOPTS="-n 2" CXXFLAGS=-Werror
if [[ -n ${SCRATCH:-} ]]; then # pip then leaves its wheel there, which saves wheel.sh a build
    mkdir -p "$SCRATCH/pip"
    export TMPDIR=$SCRATCH/pip PIP_NO_CLEAN=1
fi
pip install ".[test]" && pytest
