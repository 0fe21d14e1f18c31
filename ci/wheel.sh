#!/usr/bin/env bash
# Builds a manylinux wheel from the sdist, and runs the example with it outside the checkout.
# It checks the packaging. The tests have had the optimised core, which takes minutes to compile.
set -euo pipefail
pip install --quiet auditwheel build patchelf
folder=${SCRATCH:-$(mktemp -d)}/wheel

python -m build -Csetup-args=-Dwerror=true -Csetup-args=-Doptimization=0 --outdir "$folder" . >/dev/null
cp examples/flights.py "$folder"
cd "$folder"
auditwheel repair --wheel-dir repaired glmfast-*.whl
wheel=$(echo repaired/glmfast-*manylinux*.whl)
contents=$(python -m zipfile --list "$wheel")
grep -q 'glmfast/py.typed' <<<"$contents"
grep -q 'glmfast/_core.pyi' <<<"$contents"
grep -q 'licenses/xsimd.txt' <<<"$contents"
grep -q 'licenses/pybind11.txt' <<<"$contents"
# auditwheel would have copied a BLAS or OpenMP that the extensions link to into this folder.
if grep 'glmfast.libs/.*\.so' <<<"$contents"; then
    exit 1
fi

python -m venv venv
venv/bin/pip install --quiet --no-compile "${wheel}[examples]"
venv/bin/python flights.py
