#!/usr/bin/env bash
# Every function of every kind of model, from Python, under the address and undefined-behaviour
# sanitizers. Arguments replace that choice of tests. Needs GCC.
set -euo pipefail
folder=${SCRATCH:-$(mktemp -d)}/instrumented

python -m venv "$folder"
"$folder/bin/pip" install --quiet ".[test]" -Csetup-args=-Db_sanitize=address,undefined \
    -Csetup-args=-Db_lundef=false -Csetup-args=-Db_ndebug=false -Csetup-args=-Doptimization=0
# Python is not built with them, so their library must come first, and C++'s before any exception.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=halt_on_error=1 \
    "$folder/bin/pytest" -q --capture=sys "${@:-tests/abilities}"
