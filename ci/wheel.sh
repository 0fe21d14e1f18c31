#!/usr/bin/env bash
# Makes a manylinux wheel, and runs the example with it outside the checkout.
set -euo pipefail
pip install --quiet auditwheel build patchelf
scratch=${SCRATCH:-$(mktemp -d)}
folder=$scratch/wheel

# After test.sh the wheel is built already. Alone, this builds it from the sdist.
if built=$(find "$scratch"/pip/pip-ephem-wheel-cache-* -name 'glmfast-*.whl' 2>/dev/null | grep .); then
    mkdir "$folder" && cp "$built" "$folder"
else
    python -m build -Csetup-args=-Dwerror=true --outdir "$folder" . >/dev/null
fi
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
