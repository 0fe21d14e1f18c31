"""Whether the groups and slopes can tell the variances apart, whatever the response."""

from __future__ import annotations

from itertools import accumulate, pairwise

import numpy as np

from glmfast.solver.mixed.structure import RandomStructure, summed_outer
from glmfast.solver.rows import Rows


def are_identified(structure: RandomStructure, rows: Rows, has_residual: bool) -> bool:
    """Each parameter adds a matrix V = Z E Z' to the covariance of η, and a Gaussian's dispersion
    adds the identity. They must be independent, which the traces of their products show."""
    gram, changes = structure.gram(rows.prior_weights), [f.root_slopes for f in structure.factors]
    spans = [slice(*ends) for ends in pairwise(accumulate(map(len, changes), initial=0))]
    traces = np.zeros((spans[-1].stop + 1,) * 2)
    for cells, blocks in zip(
        [*structure.own, *structure.crossings], [*gram.own, *gram.crossed], strict=True
    ):
        (one, other), flat = cells.pair, blocks.reshape(len(blocks), -1)
        products = summed_outer(flat, flat).reshape(2 * blocks.shape[1:])
        own = np.einsum("acbd,iab,jcd->ji", products, changes[one], changes[other], optimize=True)
        traces[spans[other], spans[one]] = own
    for span, blocks, own in zip(spans, gram.own, changes, strict=True):
        traces[-1, span] = np.einsum("iab,ab", own, blocks.sum(axis=0))
    traces[-1, -1] = rows.totals.n_observations
    traces = traces if has_residual else traces[:-1, :-1]
    sizes = np.sqrt(traces.diagonal())
    return bool(sizes.all() and np.linalg.eigvalsh(traces / np.outer(sizes, sizes))[0] > 1e-11)
