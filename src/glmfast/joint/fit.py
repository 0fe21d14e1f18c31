"""What the fits of all models with several predictors share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.inputs import Encoding, Inputs, Term
from glmfast.errors import InputError, RankWarning, warn
from glmfast.joint.problem import JointObjective, Problem
from glmfast.joint.solve import JointSolution, Starts
from glmfast.models.preparation import total_offset
from glmfast.results import saving
from glmfast.results.changes import Checksum, check_columns, watched
from glmfast.results.coefficients import Coefficients
from glmfast.results.estimates import Estimates
from glmfast.results.prediction import in_given_rows
from glmfast.results.summary import Summary, format_count, format_total
from glmfast.solver.newton import Settings
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows


@dataclass(frozen=True)
class JointFacts:
    response_name: str
    names: tuple[str, ...]
    form: Mapping[str, Any]  # what sets the model apart within its kind, such as its classes
    cov_type: str
    converged: bool
    iterations: int
    distances: tuple[float, ...]
    n_rows: int
    n_observations: float
    n_clusters: int | None
    rank: int
    llf: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class JointTraining:
    inputs: tuple[Inputs, ...]  # one for each formula
    problem: Problem
    objective: JointObjective
    starts: Starts
    solution: JointSolution
    settings: Settings
    _checksums: tuple[Checksum, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", tuple(map(watched, self.inputs)))
        object.__setattr__(self, "_checksums", tuple(Checksum.of(i.design) for i in self.inputs))

    @property
    def rows(self) -> Rows:
        return self.problem.rows

    @property
    def labels(self) -> Any:
        return self.inputs[0].labels

    def check_unchanged(self) -> None:
        for inputs, checksum in zip(self.inputs, self._checksums, strict=True):
            check_columns(inputs)
            checksum.check()


class JointFit(Coefficients, saving.Saveable):
    """Has the estimates and the Wald tests of a `Fit`.

    Attributes
    ----------
    llf, aic, bic, nobs, df_resid, converged, cov_type, notes, fit_history
        As on a `Fit`.
    """

    _title: str

    def __init__(
        self,
        estimates: Estimates,
        facts: JointFacts,
        encodings: Sequence[Encoding],
        training: JointTraining | None = None,
    ) -> None:
        self.df_resid = facts.n_observations - facts.rank
        df_tests = self.df_resid if facts.n_clusters is None else facts.n_clusters - 1
        super().__init__(estimates, facts.names, True, df_tests)
        self._facts, self._encodings, self._training = facts, tuple(encodings), training
        self.llf, self.nobs, self.notes = facts.llf, facts.n_rows, list(facts.notes)
        self.converged = facts.converged
        self.cov_type = facts.cov_type
        self._n_parameters = facts.rank
        self.aic = -2 * facts.llf + 2 * facts.rank
        self.bic = -2 * facts.llf + math.log(facts.n_observations) * facts.rank
        self.fit_history = {"iteration": facts.iterations, "distance": list(facts.distances)}

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table, with intervals at the level 1 − alpha."""
        facts = self._facts
        covariance = (
            facts.cov_type if facts.n_clusters is None else f"{facts.n_clusters:,} clusters"
        )
        left = [
            ("Response", facts.response_name),
            *self._described(),
            ("Rows", f"{facts.n_rows:,}"),
        ]
        left += [("Covariance", covariance), ("Converged", "yes" if self.converged else "NO")]
        right = [("Log-likelihood", self.llf), ("AIC", self.aic), ("BIC", self.bic)]
        totals = [(name, format_total(value)) for name, value in right]
        totals.append(("Df residual", format_count(self.df_resid)))
        return Summary(self._title, left, totals, *self._coefficient_table(alpha), facts.notes)

    def __repr__(self) -> str:
        sizes = f"{len(self._labels):,} coefficients, {self.nobs:,} rows"
        return f"<{self._title} of {self._facts.response_name!r}: {sizes}>"

    # What each kind supplies.

    def _described(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _places(self, formula: int) -> Indices:
        """The parameters of a formula's columns: a row for each predictor that they make."""
        raise NotImplementedError

    def _averages(self, eta: list[Floats], weights: Floats) -> tuple[Floats, list[Floats], Floats]:
        """What marginal effects are of, summed with the weights: a value for each outcome; for each
        formula the derivatives by outcome, predictor and row; and those by other parameters."""
        raise NotImplementedError

    @property
    def _outcomes(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def _prefixes(self) -> tuple[str, ...]:
        return ("",)

    # The rest follows from those.

    @property
    def _terms(self) -> Sequence[Term]:
        return [
            Term(
                prefix + term.name,
                tuple(self._places(k)[:, term.columns].ravel().tolist()),
                frozenset(prefix + factor for factor in term.factors),
            )
            for k, (prefix, encoding) in enumerate(
                zip(self._prefixes, self._encodings, strict=True)
            )
            for term in encoding.terms
        ]

    def _coefficients(self, formula: int) -> Floats:
        """A column for each of the formula's predictors."""
        return self._estimates.coefficients[self._places(formula)].T

    def _undetermined(self, formula: int) -> Floats:
        """The aliased directions among the formula's columns."""
        return self._estimates.aliased.directions[self._places(formula)[0]]

    def _predictors(
        self, formula: int, new: Any, offset: Any = None, exposure: Any = None
    ) -> tuple[Floats, Any]:
        """A row for each of the formula's predictors, NaN for a missing value; and the index."""
        if new is None:
            if offset is not None or exposure is not None:
                raise InputError(
                    "an offset or an exposure needs the rows that it belongs to. Pass new."
                )
            training = self._trained("a prediction without new rows")
            training.check_unchanged()
            eta = training.inputs[formula].design.times(self._coefficients(formula))
            shift = self._offset(formula)
            return eta.T + shift, training.labels.kept_index()
        rows = self._encodings[formula].encode(new, offset, exposure)
        aliased = self._estimates.aliased
        own = NullSpace(aliased.columns, self._undetermined(formula))
        if own.seen_by(rows.design).any():
            warn(
                "The data do not determine some predictions: they depend on aliased columns.",
                RankWarning,
            )
        eta = rows.design.times(self._coefficients(formula))
        eta += 0 if rows.offset is None else rows.offset[:, np.newaxis]
        return in_given_rows(eta, rows.labels).T, rows.labels.index

    def _offset(self, formula: int) -> Any:
        return total_offset(self._trained("the offsets").inputs[formula])

    def _trained(self, purpose: str) -> JointTraining:
        if self._training is None:
            raise saving.without_rows(purpose)
        return self._training

    def _record(self) -> dict[str, Any]:
        return {
            "encodings": [saving.encoding_record(encoding) for encoding in self._encodings],
            "facts": saving.plain_fields(self._facts),
            "estimates": saving.estimates_record(self._estimates),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> Self:
        facts = saving.from_fields(JointFacts, record["facts"])
        encodings = [saving.encoding_from(item, functions) for item in record["encodings"]]
        return cls(saving.estimates_from(record["estimates"], len(facts.names)), facts, encodings)
