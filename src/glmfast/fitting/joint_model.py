"""A model of several linear predictors: its formulas, read from a table on the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from glmfast import options
from glmfast._types import Mask
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs
from glmfast.fitting import clusters
from glmfast.fitting.arguments import callers_names, table_in_memory
from glmfast.fitting.joint import Prepare, fit_joint
from glmfast.fitting.options import COMMON_OPTIONS, read_options
from glmfast.results.changes import require_unchanged, same_inputs, watched
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification

_DATA_OPTIONS = ("freq_weights", "var_weights", "missing", "functions", "max_coefficients")
_Fit = TypeVar("_Fit", bound=Fit)


def fit_formulas(
    kind: type[_Fit],
    prepare: Prepare,
    formulas: Sequence[tuple[str, Mapping[str, Any]]],
    data: Any,
    given: Mapping[str, Any],
    *,
    classes: bool = False,
) -> _Fit:
    """How a model's function ends.

    Each formula comes with its offset, exposure or event, and `given` has the caller's further
    options. With `classes`, the response is read as labels.
    """
    from glmfast.formulas.reading import specify

    options.known_options(given, (*_DATA_OPTIONS, *COMMON_OPTIONS))
    frame, scope = table_in_memory(data), callers_names(given.get("functions"))
    weights = {name: given.get(name) for name in ("freq_weights", "var_weights")}
    limit = options.whole_number(
        "max_coefficients", given.get("max_coefficients", MAX_COEFFICIENTS), 1
    )
    specifications = []
    for text, shifts in formulas:
        vectors = {role: own for role, own in {**shifts, **weights}.items() if own is not None}
        specification = specify(text, frame, scope, vectors, given.get("missing", "drop"), limit)
        specifications.append(
            replace(specification, classes=classes, has_log_link="exposure" in shifts)
        )
    model = JointModel(kind, prepare, tuple(specifications), frame)
    return model.fit(**{name: given[name] for name in given if name not in _DATA_OPTIONS})


@dataclass(frozen=True, eq=False, repr=False)
class JointModel(Generic[_Fit]):
    """The `model` of its fit."""

    _kind: type[_Fit]
    _prepare: Prepare
    _specifications: tuple[Specification, ...]
    _frame: Frame

    @property
    def formula(self) -> str:
        """The first of `formulas`."""
        return self.formulas[0]

    @property
    def formulas(self) -> list[str]:
        return [specification.formula.text for specification in self._specifications]

    def fit(self, start_params: Any = None, **fit_options: Any) -> _Fit:
        """To the table as it is now, with the options of `GLM.fit` that are not a family's."""
        options.known_options(fit_options, COMMON_OPTIONS)
        chosen, reading = read_options(None, **fit_options), _Reading(self)
        ways = []
        if chosen.groups:
            first = reading.inputs[0]
            ways = clusters.with_clusters(reading.without, first, chosen.groups, self._frame)[1]
        inputs = [watched(own, ways) for own in reading.inputs]
        limit = self._specifications[0].max_coefficients
        parts = fit_joint(
            self._kind, self._prepare, inputs, ways, chosen, start_params, limit, self
        )
        assert parts.training is not None
        training = replace(parts.training, specifications=self._specifications, origin=reading)
        return self._kind(replace(parts, training=training), self)

    def __repr__(self) -> str:
        return f"<{self._kind._kind.title}: {'; '.join(self.formulas)}>"

    def _with_specifications(self, specifications: Sequence[Specification]) -> JointModel[_Fit]:
        return replace(self, _specifications=tuple(specifications))

    def _read(self, gaps: Mask | None) -> list[Inputs]:
        """Each formula on the rows that all of them can use."""
        from glmfast.formulas.reading import complete_rows, read_formula

        first, *others = self._specifications
        for own in others if self._frame.n_rows else ():
            gaps = complete_rows(own, self._frame, gaps)[2].dropped()
        inputs = read_formula(first, self._frame, gaps)
        return [
            inputs,
            *(read_formula(own, self._frame, inputs.labels.dropped()) for own in others),
        ]


class _Reading:
    """The inputs of one fit, by which a later edit of the table is noticed."""

    def __init__(self, model: JointModel[Any]) -> None:
        self._model = model
        self._gaps: Mask | None = None
        self.inputs = model._read(None)

    def without(self, gaps: Mask | None) -> Inputs:
        self._gaps, self.inputs = gaps, self._model._read(gaps)
        return self.inputs[0]

    @property
    def frame(self) -> Frame:
        require_unchanged(lambda: all(map(same_inputs, self.inputs, self._model._read(self._gaps))))
        return self._model._frame
