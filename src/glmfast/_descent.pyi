from glmfast._types import Floats

def sweep(
    matrix: Floats,
    pull: Floats,
    coefficients: Floats,
    thresholds: Floats,
    tolerances: Floats,
    limit: int,
) -> bool: ...
