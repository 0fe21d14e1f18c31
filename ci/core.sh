#!/usr/bin/env bash
# The C++ tests, under the address and undefined-behaviour sanitizers.
set -euo pipefail
pip install --quiet meson ninja pybind11 Cython pythran scipy
build=${SCRATCH:-build}/sanitized

meson setup "$build" -Dcore_tests=true -Dwerror=true -Doptimization=0 -Db_ndebug=false \
    -Db_sanitize=address,undefined -Db_lundef=false
meson compile -C "$build" core_tests
UBSAN_OPTIONS=halt_on_error=1 "$build/tests/core/core_tests"
