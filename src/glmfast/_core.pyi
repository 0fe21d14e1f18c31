from collections.abc import Sequence
from enum import Enum
from typing import Any, overload

from numpy.typing import NDArray

from glmfast._types import Codes, Floats, Indices, Mask

class Link(Enum):
    identity = ...
    log = ...
    logit = ...
    probit = ...
    cloglog = ...
    loglog = ...
    cauchit = ...
    inverse = ...
    power = ...
    negative_log = ...

class Variance(Enum):
    constant = ...
    binomial = ...
    linear = ...
    quadratic = ...
    power = ...
    negative_binomial = ...

class Information(Enum):
    none = ...
    expected = ...
    observed = ...

class Model:
    def __init__(
        self,
        link: Link,
        link_power: float,
        variance: Variance,
        shape: float,
        lowest: float,
        highest: float,
        /,
    ) -> None: ...

class Likelihood(Enum):
    zero_inflated = ...
    hurdle = ...

class JointModel:
    @overload
    def __init__(self, response: Floats, n_classes: int, baseline: int, /) -> None: ...
    @overload
    def __init__(
        self,
        likelihood: Likelihood,
        response: Floats,
        size: float | None,
        of_counts: Floats,
        places: Codes,
        zero_link: Link,
        /,
    ) -> None: ...

class Rules:
    def __init__(self, *values: float) -> None: ...

class Design:
    def __init__(
        self,
        n_rows: int,
        dense: list[NDArray[Any]],
        coded: Sequence[
            tuple[NDArray[Any] | None, int, Floats | None, tuple[Floats, Floats] | None]
        ],
        sparse: tuple[Indices, Codes, Floats] | None,
        sparse_width: int,
        derived: Floats | None,
        /,
    ) -> None: ...
    @property
    def width(self) -> int: ...
    def slice(self, first: int, count: int, /) -> Design: ...
    def take(self, rows: Indices, /) -> Design: ...

def summarize(
    design: Design,
    response: Floats,
    weights: Floats | None,
    offsets: Floats | None,
    model: Model,
    coefficients: Floats,
    deviance: bool,
    information: Information,
    barrier: float,
    near_exact_below: float,
    alpha_sums: bool,
    gram_columns: Indices | None,
    n_mixed: int,
    by_row: tuple[Floats, Floats] | None,
    threads: int,
    /,
) -> tuple[Floats, Floats | None, Floats, *tuple[float, ...]]: ...
def row_terms(
    eta: Floats,
    response: Floats,
    weights: Floats | None,
    model: Model,
    information: Information,
    wanted: Sequence[bool],
    threads: int,
    /,
) -> list[Floats]: ...
def summarize_joint(
    design: Design,
    model: JointModel,
    weights: Floats | None,
    offsets: Floats | None,
    coefficients: Floats,
    used: Mask,
    information: bool,
    threads: int,
    /,
) -> tuple[Floats, Any, float]: ...
def joint_terms(model: JointModel, eta: Floats, information: bool, threads: int, /) -> Floats: ...
def multiply(design: Design, coefficients: Floats, threads: int, /) -> Floats: ...
def accumulate(
    design: Design,
    values: Floats,
    weights: Floats,
    gram_columns: Indices | None,
    n_mixed: int,
    threads: int,
    /,
) -> tuple[Floats, Any]: ...
def shifted_means(
    design: Design,
    weights: Floats,
    offsets: Floats | None,
    model: Model,
    coefficients: Floats,
    shifts: Floats,
    threads: int,
    /,
) -> tuple[Floats, Floats]: ...
def tweedie_series(log_rates: Floats, shape: float, threads: int, /) -> Floats: ...
def look_up(table: NDArray[Any], codes: NDArray[Any], threads: int, /) -> Any: ...
def count_levels(codes: NDArray[Any], n_levels: int, threads: int, /) -> Floats: ...
def wide_product(matrix: Floats, values: Floats, threads: int, /) -> Floats: ...
def weighted_squares(design: Design, weights: Floats, threads: int, /) -> Floats: ...
def quadratic_forms(design: Design, matrix: Floats, threads: int, /) -> Floats: ...
def group_sums(
    design: Design, values: Floats, groups: Codes, n_groups: int, threads: int, /
) -> Floats: ...
def expand(design: Design, threads: int, /) -> Floats: ...
def fit_batch(
    design: Design,
    columns: Indices | None,
    model: Model,
    rules: Rules,
    places: Indices,
    sizes: Floats,
    response: Floats,
    weights: Floats | None,
    offsets: Floats | None,
    starts: Floats,
    threads: int,
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...
def fit_small(
    design: Design,
    columns: Indices | None,
    model: Model,
    rules: Rules,
    n_observations: float,
    near_exact_below: float,
    response: Floats,
    weights: Floats | None,
    offsets: Floats | None,
    start: Floats,
    /,
) -> tuple[Floats, Floats, float, float, list[float], list[float]] | None: ...
def copy_and_measure(values: Floats, threads: int, /) -> tuple[Floats, float, float, float]: ...
def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str, /) -> None: ...

MODULUS: int
_Factor = tuple[Codes, int]

class Levels:
    def __init__(self, starts: Indices, codes: Codes, n_rest: int, /) -> None: ...
    def sums(self, weights: Floats | None, matrix: Floats, threads: int, /) -> Floats: ...
    def add_effects(self, effects: Floats, matrix: Floats, threads: int, /) -> None: ...
    def eliminate(
        self,
        weights: Floats,
        inverses: Floats,
        sums: Floats | None,
        rest: Floats | None,
        solving: bool,
        threads: int,
        /,
    ) -> Floats: ...

class LaplacianFactor:
    def __init__(self, first: _Factor, second: _Factor, weights: Floats, /) -> None: ...
    def solve(self, matrix: Floats, /) -> None: ...

def sort_rows(factor: _Factor, /) -> tuple[Indices, Indices]: ...
def components(first: _Factor, second: _Factor, /) -> Codes: ...
def dependencies(factors: Sequence[_Factor], budget: int, /) -> tuple[int, Codes]: ...
def conditional_terms(
    starts: Indices,
    cases: Floats,
    sizes: Floats,
    columns: Floats,
    eta: Floats,
    information: bool,
    threads: int,
    /,
) -> tuple[float, Floats, Floats, Floats]: ...
def lagged_sums(matrix: Floats, periods: Indices, weights: Floats, threads: int, /) -> Floats: ...

class Series:
    def __init__(self, starts: Indices, order: Indices, times: Floats, n_rows: int, /) -> None: ...
    def pairs(self, values: Floats, width: float, n_bins: int, threads: int, /) -> Floats: ...
    def autoregressive(self, links: Floats, vectors: Floats, threads: int, /) -> Floats: ...
    def unstructured(self, matrix: Floats, vectors: Floats, threads: int, /) -> Floats | None: ...

MOST_TIMES: int

def deviances(
    design: Design,
    response: Floats,
    weights: Floats | None,
    offsets: Floats | None,
    models: Sequence[Model | None],
    coefficients: Floats,
    threads: int,
    /,
) -> Floats: ...
def stirling_remainders(values: Floats, /) -> Floats: ...
def conway_maxwell_terms(counts: Floats, eta: Floats, threads: int, /) -> Floats: ...
def conway_maxwell_quantiles(shares: Floats, eta: Floats, threads: int, /) -> Floats: ...
def huber_moments(means: Floats, trials: Floats | None, c: float, threads: int, /) -> Floats: ...

class Cells:
    def __init__(self, codes: Codes, starts: Indices, order: Indices | None, /) -> None: ...
    def sums(
        self, weights: Floats, left: Floats | None, right: Floats | None, threads: int, /
    ) -> Floats: ...
    def add_forms(
        self,
        table: Floats,
        left: Floats | None,
        right: Floats | None,
        target: Floats,
        threads: int,
        /,
    ) -> None: ...

class PairedRows:
    def __init__(
        self, starts: Indices, columns: Codes, bases: Indices, first_border: int, n_places: int, /
    ) -> None: ...
    def subtract_products(self, values: Floats, symmetric: Floats, threads: int, /) -> None: ...
    def sample_products(self, values: Floats, symmetric: Floats, threads: int, /) -> Floats: ...

def multiply_each(left: Floats, right: Floats, summed: bool, threads: int, /) -> Floats: ...
def inverse_roots(matrices: Floats, threads: int, /) -> tuple[Floats, float]: ...
