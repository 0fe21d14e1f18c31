#!/usr/bin/env bash
# The C++ tests for 64-bit ARM. Needs Debian's g++-aarch64-linux-gnu and qemu-user.
set -euo pipefail
pip install --quiet pythran
program=${SCRATCH:-$(mktemp -d)}/core_tests

aarch64-linux-gnu-g++ -std=c++17 -O2 -DNDEBUG -Wno-psabi -static -pthread -DGLMFAST_ISA=baseline \
    -Isrc/_core -isystem "$(python -c 'import pythran; print(pythran.get_include())')" \
    src/_core/{batch,dispatch,threads}.cpp src/_core/kernels/*.cpp tests/core/core_tests.cpp -o "$program"
qemu-aarch64 "$program"
