#!/usr/bin/env bash
# Builds a wheel from the sdist, and runs the example with it outside the checkout.
set -euo pipefail
pip install --quiet build
folder=${SCRATCH:-$(mktemp -d)}/wheel

python -m build --outdir "$folder" . >/dev/null
cp examples/flights.py "$folder"
cd "$folder"
python -m venv venv
venv/bin/pip install --quiet "$(echo glmfast-*.whl)[examples]"
venv/bin/python flights.py
