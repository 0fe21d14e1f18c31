#!/usr/bin/env bash
# The C++ with warnings as errors, and its tests under the address and undefined-behaviour sanitizers.
set -euo pipefail
pip install --quiet meson ninja pybind11 Cython pythran scipy
build=${SCRATCH:-build}

meson setup "$build/strict" -Dwerror=true
meson compile -C "$build/strict"

meson setup "$build/sanitized" -Dcore_tests=true -Dwerror=true -Doptimization=0 -Db_ndebug=false \
    -Db_sanitize=address,undefined -Db_lundef=false
meson compile -C "$build/sanitized" core_tests
UBSAN_OPTIONS=halt_on_error=1 "$build/sanitized/tests/core/core_tests"
