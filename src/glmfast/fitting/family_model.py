"""What the GLMs that maximise no likelihood share: from their formula to the parts of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import MAX_COEFFICIENTS
from glmfast.errors import Note
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.fitting import null_model
from glmfast.fitting.arguments import callers_names, table_in_memory
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.glm import glm_facts, glm_parts
from glmfast.fitting.notes import solution_notes
from glmfast.fitting.options import FitOptions
from glmfast.fitting.wald_estimates import Inferred
from glmfast.results.changes import DesignChecksum
from glmfast.results.estimator import Estimator
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution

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
        vectors: Mapping[str, Any],
        *fields: Any,
        link: Any,
        functions: Mapping[str, Any] | None,
        missing: str,
        max_coefficients: int = MAX_COEFFICIENTS,
        carried: Sequence[Any] = (),
    ) -> Self:
        """`fields` are the subclass's. Columns named in `carried` stay out of a formula's dot."""
        from glmfast.formulas.reading import specify

        frame, family = table_in_memory(data), resolve_family(family, link)
        specification = specify(
            formula,
            frame,
            callers_names(functions),
            vectors,
            missing,
            options.whole_number("max_coefficients", max_coefficients, 1),
            tuple(own for own in carried if isinstance(own, str)),
        )
        specification = replace(specification, has_log_link=family.link.name == "log")
        return cls(family, specification, frame, *fields)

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
