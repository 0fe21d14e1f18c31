from glmfast._types import Floats, Indices

def complement(matrix: Floats, kept: Indices, left: Floats, right: Floats) -> Floats: ...
def sweep(
    matrix: Floats,
    pull: Floats,
    coefficients: Floats,
    thresholds: Floats,
    tolerances: Floats,
    limit: int,
) -> bool: ...

class ActiveSet:
    def __init__(self, matrix: Floats) -> None: ...
    def minimize(
        self, pull: Floats, coefficients: Floats, thresholds: Floats, tolerances: Floats, limit: int
    ) -> bool: ...
