"""What a fit knows besides its estimates, as plain numbers and words that a file can hold."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Facts:
    response_name: str
    convention: str
    cov_type: str
    firth: bool
    converged: bool
    iterations: int
    deviances: tuple[float, ...]
    distances: tuple[float, ...]
    n_rows: int  # with a positive weight
    n_observations: float  # with frequencies
    n_dropped: int
    n_clusters: int | None
    rank: int
    null_has_intercept: bool
    df_tests: float
    deviance: float
    pearson_chi2: float
    scale: float
    scale_estimated: bool
    shape_estimated: bool
    shape_se: float
    notes: tuple[str, ...]
    var_weights: str | None = None  # their column; "" for an array or trials; None for none
