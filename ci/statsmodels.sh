#!/usr/bin/env bash
# statsmodels' own tests of its GLM, on glmfast.compat. It needs the package that ci/test.sh installs.
set -euo pipefail
MPLBACKEND=agg python ci/statsmodels_suite.py | tail -1
