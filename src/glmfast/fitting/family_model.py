"""What the GLMs that maximise no likelihood share: from their formula to the parts of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.errors import InputError, Note, listing
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.fitting import null_model
from glmfast.fitting.arguments import callers_names
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.glm import glm_facts, glm_parts
from glmfast.fitting.glm_estimator import solve_model
from glmfast.fitting.notes import solution_notes
from glmfast.fitting.options import FitOptions, read_start
from glmfast.fitting.wald_estimates import Inferred
from glmfast.results.changes import DesignChecksum
from glmfast.results.estimator import Estimator
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution
from glmfast.sources.opening import open_source

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification


class EstimatorWithoutLikelihood(Estimator):
    maximizes_likelihood, llf, llnull = False, math.nan, math.nan

    def __init__(self, rows: Rows, family: Family, has_intercept: bool, conclude: Any) -> None:
        self._rows, self._family, self._has_intercept = rows, family, has_intercept
        self._conclude = conclude

    @cached_property
    def null_deviance(self) -> float:
        return null_model.null_deviance(self._rows, self._family, self._has_intercept)

    def with_covariance(
        self, training: Training, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Any:
        return self._conclude(cov_type, cov_kwds)


@dataclass(frozen=True, eq=False, repr=False)
class FamilyModel:
    """The `model` of its fit."""

    _fit_type: ClassVar[type[Fit]]
    family: Family
    _specification: Specification
    _frame: Frame

    @classmethod
    def _read(
        cls,
        formula: str,
        data: Any,
        family: Any,
        given: Mapping[str, Any],
        vectors: Mapping[str, Any],
        carried: Sequence[Any],
        *further: Any,
    ) -> Self:
        """Those of `carried` that are names of columns stay out of a formula's dot."""
        from glmfast.design.frames import Frame
        from glmfast.formulas.reading import specify

        if open_source(data) is not None:
            raise InputError("this model needs a table in memory. Read the columns in use first.")
        frame, family = Frame(data), resolve_family(family, given["link"])
        specification = specify(
            formula,
            frame,
            callers_names(given["functions"]),
            vectors,
            given["missing"],
            options.whole_number("max_coefficients", given["max_coefficients"], 1),
            tuple(own for own in carried if isinstance(own, str)),
        )
        specification = replace(specification, has_log_link=family.link.name == "log")
        return cls(family, specification, frame, *further)

    @property
    def formula(self) -> str:
        return self._specification.formula.text

    def __repr__(self) -> str:
        return f"<{self._fit_type._kind.title}: {self.formula}>"

    def _data(self) -> DataInMemory:
        """Of the table as it is now."""
        from glmfast.formulas.reading import read_formula

        read = partial(read_formula, self._specification, self._frame)
        return DataInMemory(read, self.family, self._frame)

    def _start(
        self, prepared: Prepared, rows: Rows, chosen: FitOptions, start_params: Any
    ) -> ShapedSolution:
        """The plain fit, which also finds the aliased columns and any shape."""
        names = list(map(str, prepared.encoding.column_names))
        rough = replace(chosen, settings=Settings(tolerance=1e-4), firth=False)
        try:
            shaped = solve_model(
                rows, self.family, rough, None, prepared.response_name, prepared.encoding.constant
            )
        except (InputError, OverflowError):
            prepared.refuse_bad_values()
            raise
        solution = shaped.solution
        if solution.n_separated_rows:
            places = np.flatnonzero(solution.separated.directions.any(axis=1))
            raise InputError(
                "the response is separated, so there is no finite estimate for "
                f"{listing([repr(names[k]) for k in places])}. Merge or remove those levels or "
                "columns."
            )
        if solution.on_boundary:
            raise InputError(
                f"the plain fit lies on the edge of the means that the {self.family.link.name} "
                "link allows, where the equation has no root. Use the family's default link."
            )
        if start_params is None:
            return shaped
        start = solution.aliased.fold(read_start(start_params, names))
        return replace(shaped, solution=replace(solution, coefficients=start))

    def _parts(
        self,
        data: DataInMemory,
        prepared: Prepared,
        shaped: ShapedSolution,
        chosen: FitOptions,
        inferred: Inferred,
        notes: list[Note],
        conclude: Any,
        **own_facts: Any,
    ) -> Parts:
        rows, inputs, family = prepared.rows, prepared.inputs, shaped.family
        assert isinstance(rows, Rows) and inputs is not None
        names = list(map(str, prepared.encoding.column_names))
        notes = [*notes, *solution_notes(shaped.solution, chosen.settings, names, [])]
        facts = glm_facts(prepared, self, rows, shaped, chosen, inferred, notes, math.nan)
        facts = facts._replace(**own_facts)
        checks = (DesignChecksum.of(rows.design).check,)
        training = Training((rows,), (inputs,), checks, (self._specification,), data)
        estimator = EstimatorWithoutLikelihood(rows, family, facts.null_has_intercept, conclude)
        parts = glm_parts(prepared, shaped, inferred, facts, estimator, training)
        return replace(parts, kind=self._fit_type._kind)


def with_totals(
    solution: Solution, rows: Rows, family: Family, information: Information = Information.none
) -> tuple[Solution, Floats]:
    """With the deviance and Pearson's χ² of its own means; and any X'WX there, in its basis."""
    basis = solution.basis
    summary = Objective(rows.in_basis(basis), family).summarize(
        basis.from_model(solution.coefficients), information
    )
    solution = replace(solution, deviance=summary.deviance, pearson=summary.pearson)
    return solution, summary.information
