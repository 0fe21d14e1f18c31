#!/usr/bin/env bash
# The tests, on the lower bound of every dependency and extra. Needs Python 3.11.
set -euo pipefail
folder=${SCRATCH:-$(mktemp -d)}/oldest

python -m venv "$folder"
sed -n '/^dependencies/,/^test = /p' pyproject.toml | grep -oP '"\K[\w-]+(\[[\w,]+\])?>=[\d.]+' |
    sed -E 's/\[.*\]//; s/>=/==/' | sort -u >"$folder/constraints.txt"
echo "pyparsing<3.3" >>"$folder/constraints.txt" # later ones warn about that matplotlib
"$folder/bin/pip" install --quiet -c "$folder/constraints.txt" ".[test]"
"$folder/bin/pytest" -q
