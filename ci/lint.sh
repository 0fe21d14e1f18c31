#!/usr/bin/env bash
set -euo pipefail
pip install --quiet -r ci/requirements.txt
ruff check
ruff format --check
mypy
find src/_core tests/core -name '*.[ch]pp' -exec clang-format --dry-run --Werror {} +
