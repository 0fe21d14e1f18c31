"""The options of a fit, checked. Every kind of model takes them from here."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.design.memory import available_memory
from glmfast.design.numbers import as_numbers
from glmfast.errors import InputError
from glmfast.families import Binomial, Family, Poisson
from glmfast.fitting import clusters
from glmfast.fitting.clusters import CovarianceChoice
from glmfast.solver.newton import Settings
from glmfast.sources.keeping import USUAL_BUDGET

# Those of every fit, and those that only a GLM has.
COMMON_OPTIONS = (
    *("start_params", "maxiter", "tol", "cov_type", "cov_kwds", "use_t", "convention"),
    *("threads", "progress"),
)
GLM_OPTIONS = (*COMMON_OPTIONS, "scale", "firth", "memory", "method", "disp")


@dataclass(frozen=True)
class FitOptions:
    settings: Settings
    scale: float | str  # a number, or "X2" or "dev" to estimate it
    covariance: CovarianceChoice
    groups: Sequence[Any]  # the ids that the covariance needs: see `read_covariance`
    uses_t: bool
    convention: str
    firth: bool
    threads: int | None
    progress: bool | str
    given: Mapping[str, Any]  # the arguments that another model of these rows can take too

    @property
    def has_observed_bread(self) -> bool:
        """Whether the covariance rests on the observed information, as statsmodels' sandwich
        does."""
        is_sandwich = self.covariance.kind != "nonrobust" and not self.covariance.is_stratified
        return is_sandwich and self.convention == "statsmodels"


def read_options(
    family: Family | None,
    *,
    maxiter: int = 100,
    tol: float = 1e-6,
    scale: float | str | None = None,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    convention: str = "statsmodels",
    firth: bool = False,
    threads: int | None = None,
    progress: bool | str = "auto",
    method: str = "IRLS",
    disp: bool = False,
) -> FitOptions:
    """`family` is None for a model that is no GLM."""
    given: dict[str, Any] = {
        "maxiter": maxiter,
        "tol": tol,
        "cov_type": cov_type,
        "cov_kwds": cov_kwds,
        "use_t": use_t,
        "convention": convention,
        "threads": threads,
    }
    options.one_of("method", method, ("IRLS",))
    if options.flag("disp", disp):
        raise InputError("disp=True is not supported. Use progress=True, or fit.fit_history.")
    firth = options.flag("firth", firth)
    if family is not None:
        given["scale"], given["firth"] = scale, firth
        if firth and not isinstance(family, Binomial | Poisson):
            raise InputError(
                f"firth=True is for binomial and Poisson models, not the {family._title}."
            )
    if scale is None:
        scale = "X2" if family is not None and family._has_dispersion else 1.0
    elif isinstance(scale, str):
        scale = options.one_of("scale", scale, ("X2", "dev"))
    else:
        scale = options.number("scale", scale, 0)
    settings = Settings(
        options.whole_number("maxiter", maxiter, 0),
        options.number("tol", tol, 0),
        math.inf if isinstance(scale, str) else scale,
    )
    covariance, groups = clusters.read_covariance(cov_type, cov_kwds)
    if family is None and covariance.needs_leverages:
        raise InputError("HC2 and HC3 need leverages, which this model lacks. Use 'HC0' or 'HC1'.")
    convention = options.one_of("convention", convention, ("statsmodels", "r"))
    uses_t = covariance.is_stratified or (convention == "r" and isinstance(scale, str))
    if use_t is not None:
        uses_t = options.flag("use_t", use_t)
    threads = options.threads(threads)
    return FitOptions(
        settings, scale, covariance, groups, uses_t, convention, firth, threads, progress, given
    )


def with_covariance(
    chosen: FitOptions, family: Family | None, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> FitOptions:
    return read_options(family, **{**chosen.given, "cov_type": cov_type, "cov_kwds": cov_kwds})


def read_budget(memory: Any) -> float:
    if memory is None:
        return min(USUAL_BUDGET, available_memory() / 4)
    is_number = isinstance(memory, Real) and not isinstance(memory, bool)
    if not is_number or not (memory == 0 or memory >= 1000):  # a small one is meant as gigabytes
        raise InputError(f"memory must be a number of bytes, such as 2e9, or 0, not {memory!r}.")
    return float(memory)


def read_start(start_params: Any, names: Sequence[Any]) -> Floats:
    labels = list(start_params.keys()) if hasattr(start_params, "keys") else []
    if len(labels) == len(names) and set(labels) == set(names) and len(set(names)) == len(names):
        start_params = [start_params[name] for name in names]
    start = as_numbers(start_params, "start_params").astype(np.float64)
    if start.shape != (len(names),) or np.isinf(start).any():
        raise InputError(
            f"start_params must be {len(names)} finite numbers, one for each column, but they "
            f"are {np.array2string(start, threshold=10)}."
        )
    return np.nan_to_num(start)  # an earlier fit has NaN for its aliased columns
