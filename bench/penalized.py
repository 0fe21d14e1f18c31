"""Lasso paths beside glum, and R's glmnet where it is installed: python -m bench.penalized."""

import shutil
import subprocess
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from glum import GeneralizedLinearRegressor

import glmfast as gf
from bench.measuring import measure, report
from bench.workloads import WORKLOADS

GLMNET = """
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y"); x <- matrix(read("x"), length(y)); alphas <- read("alphas")
invisible(loadNamespace("glmnet"))
time <- system.time(fit <- glmnet::glmnet(x, y, "binomial", lambda = alphas, standardize = FALSE))
writeBin(c(time[["elapsed"]], as.matrix(coef(fit))), "path")
"""


def objectives(x, y, alphas, path):
    losses = [np.logaddexp(0, (1 - 2 * y) * (x @ coefficients)).mean() for coefficients in path]
    return losses + alphas[: len(path)] * np.abs(path[:, 1:]).sum(axis=1)


def by_glum(x, y, alphas):
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=list(alphas), alpha_search=True, l1_ratio=1
    )
    columns = np.asfortranarray(x[:, 1:])
    with warnings.catch_warnings(action="ignore"):
        seconds = measure(lambda: model.fit(columns, y)).seconds
    return seconds, np.column_stack([model.intercept_path_, model.coef_path_])


def by_glmnet(x, y, alphas):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"x": x[:, 1:].T, "y": y, "alphas": alphas}.items():
            values.tofile(Path(folder, name))
        if subprocess.run(["Rscript", "-e", GLMNET], cwd=folder, capture_output=True).returncode:
            return None
        values = np.fromfile(Path(folder, "path"))
    return values[0], values[1:].reshape(-1, x.shape[1])


def compare(workload, target):
    x, y = workload.data()
    model, met = partial(gf.GLM, y, x, "binomial"), True
    ours = measure(lambda: gf.elastic_net(model(), standardize=False))
    alphas = ours.result.alphas
    reached = objectives(x, y, alphas, ours.result.params.to_numpy())
    print(f"{workload.rows:,} x {workload.columns:,} logistic, 100 alphas: {ours.seconds:.3g} s")
    if shutil.which("Rscript") and (found := by_glmnet(x, y, alphas)):
        excess = np.max(objectives(x, y, alphas, found[1]) - reached[: len(found[1])])
        label = f"against glmnet ({found[0]:.3g} s; its objective is up to {excess:.1e} higher)"
        report(label, found[0] / ours.seconds, at_least=1)
        loose = measure(lambda: gf.elastic_net(model(), standardize=False, tol=1e-3))
        ours_loose = objectives(x, y, alphas, loose.result.params.to_numpy()) - reached
        label = (
            f"the same with tol=1e-3 ({loose.seconds:.3g} s; up to {ours_loose.max():.1e} higher)"
        )
        met = report(label, found[0] / loose.seconds, at_least=1) and ours_loose.max() <= excess
    seconds, path = by_glum(x, y, alphas)
    excess = objectives(x, y, alphas, path) - reached
    label = (
        f"against glum ({seconds:.3g} s; its objective is {excess.min():.1e} to {excess.max():.1e} "
        "higher)"
    )
    return report(label, seconds / ours.seconds, at_least=target) and excess.min() > -1e-12 and met


if __name__ == "__main__":
    tall = WORKLOADS["tall-binomial"]
    met = [compare(replace(tall, rows=500, columns=5000), 1), compare(tall, 3)]
    raise SystemExit(not all(met))
