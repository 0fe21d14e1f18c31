"""What a fit knows besides its estimates, as plain numbers and words that a file can hold."""

import math
from typing import Any, NamedTuple

from glmfast.errors import Note


class Facts(NamedTuple):
    """The defaults are for a kind of model that has no such thing."""

    response_name: str
    converged: bool
    iterations: int
    n_rows: int  # with a positive weight
    n_observations: float  # with frequencies
    rank: Any  # with smooths the effective degrees of freedom, and otherwise a whole number
    df_tests: float  # the denominator's, in an F test
    notes: tuple[Note, ...]
    convention: str = "statsmodels"
    cov_type: str = "nonrobust"
    n_clusters: int | None = None
    n_dropped: int = 0
    distances: tuple[float, ...] = ()
    var_weights: str | None = None  # their column; "" for an array or trials; None for none
    # Of a family.
    deviances: tuple[float, ...] = ()
    deviance: float = math.nan
    pearson_chi2: float = math.nan
    scale: float = 1.0
    scale_estimated: bool = False
    shape_estimated: bool = False
    shape_se: float = math.nan
    null_has_intercept: bool = True
    firth: bool = False
    at_bounds: tuple[int, ...] = ()
    # Of a working correlation.
    correlation: str = ""
    correlations: tuple[float, ...] = ()  # its parameter, or its whole matrix
    times: tuple[float, ...] = ()  # those of that matrix, or the gap that the parameter is for
    n_groups: int = 0
    largest_group: int = 0
    qic: float = math.nan
    # Of a fit that resists outliers.
    tuning: float = math.nan
    by_leverage: bool = False
    n_weighed_down: tuple[int, ...] = ()  # the rows with a weight below one, and below a half
    # Of a penalty.
    penalty: float = 0.0
    l1_ratio: float = math.nan
    effective_df: float = math.nan

    @property
    def df_resid(self) -> float:
        return self.n_observations - self.rank
