#!/usr/bin/env bash
# The manual builds without a warning. Its packages are those of the docs extra.
set -euo pipefail
python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["docs"], sep="\n")' |
    pip install --quiet -r /dev/stdin
mkdocs build --site-dir "${SCRATCH:-build}/site"
