"""Liang and Zeger's generalized estimating equation."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver.equations.correlations import Independence, InvalidCorrelation
from glmfast.solver.equations.residuals import standardized
from glmfast.solver.equations.root import Balance
from glmfast.solver.rows import Rows


@dataclass(frozen=True, eq=False)
class GroupEquation:
    """Σ Z' R⁻¹ r = 0 over the groups, with the Pearson residuals r. Z is the design with each row
    times the root of its working weight. The nuisance values are the correlation's."""

    family: Family
    structure: Independence
    faults: list[str] = field(default_factory=list)  # of the correlations that were met

    def at(self, rows: Rows, eta: Floats) -> Balance | None:
        if (terms := standardized(rows, self.family, eta)) is None:
            return None
        structure, (residuals, roots) = self.structure, terms
        counted = residuals if rows.frequencies is None else residuals * rows.frequencies
        dispersion = np.einsum("i,i", counted, residuals) / rows.totals.n_observations
        try:
            values = structure.estimate(residuals / np.sqrt(dispersion or 1.0))
            scores = roots * structure.solve(values, residuals[np.newaxis])[0]
        except InvalidCorrelation as error:
            self.faults.append(str(error))
            return None
        slopes = structure.gram(values, rows.design, roots)
        return Balance(scores, rows.design.transposed_times(scores), slopes, dispersion, values)

    def unbiased_scores(self, rows: Rows, eta: Floats, found: Balance, bread: Floats) -> Floats:
        """Mancl and DeRouen's: each group's residuals as if the fit had been without it.

        That asks for (M − M_g)⁻¹ U_g. Conjugate gradients find it for all groups at once, in a few
        steps, as one group has little of the information M.
        """
        terms, design, groups = (
            standardized(rows, self.family, eta),
            rows.design,
            self.structure.groups,
        )
        assert terms is not None
        roots = terms[1]

        def pulled(moves: Floats) -> Floats:
            shifts = roots * design.times_each(moves, groups.codes.astype(np.int64))
            return roots * self.structure.solve(found.nuisance, shifts[np.newaxis])[0]

        def by_group(scores: Floats) -> Floats:
            return design.group_sums(scores, groups.codes, groups.count)

        rest = by_group(found.scores)
        moves, direction = np.zeros_like(rest), rest @ bread
        sizes = _dots(rest, direction)
        enough = 1e-22 * sizes.sum() / len(sizes)
        for _ in range(2 * design.n_columns + 5):
            whole = direction @ found.slopes
            image = whole - by_group(pulled(direction))
            curvatures = _dots(direction, image)
            # A direction that only this group informs has no estimate without it.
            is_open = (sizes > enough) & (curvatures > 1e-9 * _dots(direction, whole))
            if not is_open.any():
                break
            lengths = np.divide(sizes, curvatures, np.zeros_like(sizes), where=is_open)
            moves += lengths * direction
            rest -= lengths * image
            sizes, earlier = _dots(rest, rest @ bread) * is_open, sizes
            direction = rest @ bread + sizes / np.maximum(earlier, 1e-300) * direction
        return found.scores + pulled(moves)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)[:, np.newaxis]
