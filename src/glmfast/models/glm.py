"""The generalized linear model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from glmfast import options
from glmfast._types import Floats
from glmfast.design.arrays import narrowed, read_arrays
from glmfast.design.inputs import (
    MAX_COEFFICIENTS,
    Inputs,
    Term,
    refuse_identifiers,
    refuse_too_wide,
)
from glmfast.errors import InputError, warn_of
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.fitting.arguments import callers_names, given_vectors
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.glm import fit_glm
from glmfast.fitting.options import GLM_OPTIONS, FitOptions, read_budget, read_options, read_start
from glmfast.fitting.streams import StreamedArrays, StreamedFormula
from glmfast.models.absorbed import AbsorbedFit
from glmfast.models.additive import AdditiveFit
from glmfast.models.mixed import AdditiveMixedFit, MixedFit
from glmfast.progress import tracking
from glmfast.results.fit import KINDS, Fit
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.sources.opening import is_dask_array, open_source

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification
    from glmfast.results.parts import Parts
    from glmfast.solver.mixed.solve import Integration


class GLM:
    """A generalized linear model of arrays. No intercept is added: see `add_constant`.

    Parameters
    ----------
    endog
        The response. For the binomial family: 0 and 1, booleans, proportions with their trials as
        `var_weights`, or two columns of successes and failures.
    exog
        A matrix, a SciPy sparse matrix or a frame of numbers. It is read in place, never copied.
        A Dask array stays where it is.
    family
        A name such as ``"poisson"``, or one of `glmfast.families`. By default Gaussian.
    offset
        Added to the linear predictor.
    exposure
        Its logarithm is added to the linear predictor. Needs the log link.
    freq_weights
        How many times each row was observed.
    var_weights
        The variance of a row is inversely proportional to its weight.
    missing
        ``"drop"`` leaves out rows with a NaN. ``"raise"`` and ``"none"`` refuse them.
    link
        A name such as ``"log"``, or one of `glmfast.families.links`.
    max_coefficients
        `fit` refuses a wider model, since its memory grows with the square of the columns.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM([0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5]), "binomial")
    >>> model.fit().params.round(3)
    array([-2.649,  1.09 ])
    """

    _specification: Specification | None = None
    _data: DataInMemory | StreamedArrays | StreamedFormula

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "raise",
        *,
        link: Any = None,
        max_coefficients: int = MAX_COEFFICIENTS,
    ) -> None:
        vectors = given_vectors(offset, exposure, freq_weights, var_weights)
        self._limit = options.whole_number("max_coefficients", max_coefficients, 1)
        self.family = resolve_family(family, link)
        if is_dask_array(exog):
            self._data = StreamedArrays(
                {"endog": endog, "exog": exog, **vectors}, missing, self.family
            )
        else:
            self._data = DataInMemory(
                partial(read_arrays, endog, exog, vectors, missing), self.family
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = None,
        *,
        link: Any = None,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        functions: Mapping[str, Any] | None = None,
        max_coefficients: int = MAX_COEFFICIENTS,
    ) -> GLM:
        """The model of a formula and a table, not yet fitted. `glmfast.glm` lists the arguments.

        Examples
        --------
        >>> import glmfast as gf
        >>> data = {"y": [1, 3, 4, 8], "x": ["a", "a", "b", "b"]}
        >>> gf.GLM.from_formula("y ~ x", data, "poisson").exog_names
        ['Intercept', 'x[T.b]']
        """
        vectors = given_vectors(offset, exposure, freq_weights, var_weights)
        family = resolve_family(family, link)
        return cls._of_formula(
            formula,
            data,
            family,
            vectors,
            missing,
            functions,
            max_coefficients,
            may_be_penalized=True,
        )

    @classmethod
    def _of_formula(
        cls,
        formula: str,
        data: Any,
        family: Family,
        vectors: Mapping[str, Any],
        missing: str,
        functions: Mapping[str, Any] | None,
        max_coefficients: int,
        *,
        may_be_penalized: bool,
    ) -> GLM:
        """Unless the model may be penalized, a formula too wide for `fit` is refused at once."""
        from glmfast.design.frames import Frame
        from glmfast.formulas.reading import specify

        limit = options.whole_number("max_coefficients", max_coefficients, 1)
        source = open_source(data)
        frame = Frame(data if source is None else dict.fromkeys(source.names(), ()))
        specification = specify(
            formula,
            frame,
            callers_names(functions),
            vectors,
            missing,
            limit,
            takes_groupings=source is None,
            takes_smooths=True,
        )
        specification = replace(specification, has_log_link=family.link.name == "log")
        if source is None:
            specification = replace(specification, may_be_penalized=may_be_penalized)
            return cls._of_specification(specification, frame, family)
        return cls._of(StreamedFormula(specification, source, family), family, limit, specification)

    @classmethod
    def _of_specification(cls, specification: Specification, frame: Frame, family: Family) -> GLM:
        from glmfast.formulas.reading import read_formula

        data = DataInMemory(partial(read_formula, specification, frame), family, frame)
        return cls._of(data, family, specification.max_coefficients, specification)

    @classmethod
    def _of(
        cls, data: Any, family: Family, limit: int, specification: Specification | None = None
    ) -> GLM:
        model = cls.__new__(cls)
        model._data = data
        model.family = family
        model._limit = limit
        model._specification = specification
        return model

    def _with_family(self, family: Family) -> GLM:
        """Of rows in memory."""
        data: Any = self._data
        again = DataInMemory(data.read, family, data.frame)
        return GLM._of(again, family, self._limit, self._specification)

    def _with_terms(self, terms: Sequence[Term]) -> GLM:
        """The model of some of its terms, on the same rows."""
        data: Any = self._data
        if self._specification is None:
            read = partial(_read_columns, data.read, [term.columns[0] for term in terms])
            return GLM._of(DataInMemory(read, self.family), self.family, self._limit)
        kept, old = {term.factors for term in terms}, self._specification
        products = tuple(p for p in old.formula.terms if frozenset(a.text for a in p) in kept)
        specification = replace(
            old.with_terms(products), unused=data.prepared().inputs.labels.dropped()
        )
        return self._with_specification(specification)

    def _with_specification(self, specification: Specification) -> GLM:
        data: Any = self._data
        return GLM._of_specification(specification, data.frame, self.family)

    @property
    def formula(self) -> str | None:
        return None if self._specification is None else self._specification.formula.text

    @property
    def endog(self) -> Floats:
        """The response of the rows in use; a proportion where it was given as two columns."""
        return self._rows.response.copy()

    @property
    def exog(self) -> Floats:
        """A dense copy of the design."""
        design = self._rows.design
        cast(DataInMemory, self._data).check_design()
        return design.to_dense()

    @property
    def endog_names(self) -> str:
        return self._data.prepared().response_name

    @property
    def exog_names(self) -> list[Any]:
        return list(self._data.prepared().encoding.column_names)

    @property
    def _rows(self) -> Rows:
        if not isinstance(self._data, DataInMemory):
            raise InputError(
                "this model's data are read in parts, and this needs all rows in memory."
            )
        return cast(Rows, self._data.prepared().rows)

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        *,
        tol: float = 1e-6,
        scale: float | str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        convention: str = "statsmodels",
        firth: bool = False,
        threads: int | None = None,
        progress: bool | str = "auto",
        memory: float | None = None,
        quadrature: int = 1,
        reml: bool | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        method: str = "IRLS",
        disp: bool = False,
    ) -> Fit:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        start_params
            Coefficients to start from. The default start is nearly always as good.
        maxiter
            The most steps to take. Reaching it warns, and sets `converged` to False.
        tol
            How close to the optimum the coefficients must be, in standard errors.
        scale
            The dispersion: a number, or ``"X2"`` or ``"dev"`` to estimate it from Pearson's χ² or
            the deviance. By default 1 for binomial, Poisson and negative binomial, else ``"X2"``.
        cov_type
            ``"nonrobust"``, ``"HC0"`` to ``"HC3"``, ``"cluster"``, or for correlation over time
            ``"HAC"``, ``"hac-panel"`` or ``"hac-groupsum"``.
        cov_kwds
            For clusters, ``{"groups": ids}`` with up to four groupings; a survey adds ``"strata"``.
            For time, ``"maxlags"``, ``"time"`` and a panel's ``"groups"``.
            ``"use_correction": False`` leaves out the small-sample factor, and
            ``"df_correction": False`` keeps the residual degrees of freedom for t tests.
        use_t
            Whether tests and intervals use the t distribution. By default the convention decides.
        convention
            Whose numbers to give where the two differ: ``"statsmodels"`` or ``"r"``.
        firth
            Firth's bias reduction, for binomial and Poisson. Its estimates are always finite.
        threads
            The most threads to use. Results have the same bits for any number.
        progress
            Whether to show a bar. ``"auto"`` does so in a terminal or notebook after two seconds.
        memory
            The bytes of a source that may be kept between scans; by default 1 GB, or a quarter of
            what the process may still use if that is less. Results have the same bits for any.
        quadrature
            With random terms of one grouping: the nodes of adaptive Gauss–Hermite quadrature for
            each effect. One is Laplace's approximation.
        reml
            Whether variances and smoothing parameters maximise the restricted likelihood. By
            default they do where there are smooths, and for the Gaussian family with the identity
            link.
        bounds
            The least and the greatest value of some coefficients, or of all those of a term, as in
            ``{"age": (0, None)}``.
        method, disp
            Only ``"IRLS"`` and False, for scripts written for statsmodels.
        """
        chosen = read_options(
            self.family,
            maxiter=maxiter,
            tol=tol,
            scale=scale,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            convention=convention,
            firth=firth,
            threads=threads,
            method=method,
            disp=disp,
        )
        integration = None
        if self._is_mixed:
            from glmfast.fitting.mixed_requests import read_integration

            encoding: Any = self._data.prepared().encoding
            integration = read_integration(
                self.family, chosen, encoding.random, quadrature, reml, self._has_smooths
            )
        elif quadrature != 1 or reml is not None:
            from glmfast.fitting.mixed_requests import refuse_without_random_terms

            refuse_without_random_terms(quadrature, reml, self._has_smooths)
        if bounds is not None and (self._is_mixed or self._absorbs):
            raise InputError(
                "bounds are not available with random terms or absorbed factors. Write those among "
                "the terms."
            )
        with tracking("Fitting", "passes", progress):
            prepared = self._prepared(chosen, memory)
            try:
                self._check_width(prepared)
                start = None if start_params is None else self._valid_start(start_params, prepared)
                parts = self._fit_by_terms(prepared, chosen, start, integration, bounds, reml)
            finally:
                if prepared.stop_keeping is not None:
                    prepared.stop_keeping()
            # A matrix is read anew, but a formula would mix edited columns with stale transforms.
            if isinstance(self._data, DataInMemory) and self._specification is not None:
                assert parts.training is not None
                self._data.compare_with_first_fit(parts.estimator.solution, parts.training)
        warn_of(parts.facts.notes)
        return KINDS[parts.kind.name](parts, self)

    def _fit_by_terms(
        self,
        prepared: Prepared,
        chosen: FitOptions,
        start: Floats | None,
        integration: Integration | None,
        bounds: Any,
        reml: bool | None,
    ) -> Parts:
        """Each engine is imported on its first use, which keeps `import glmfast` short."""
        if integration is not None:
            from glmfast.fitting.mixed import fit_mixed

            kind = (AdditiveMixedFit if self._has_smooths else MixedFit)._kind
            return fit_mixed(kind, prepared, self, chosen, integration, start)
        if bounds is not None or self._has_smooths:
            from glmfast.fitting.restrained import fit_restrained
            from glmfast.fitting.restrained_estimator import RestrainedModel
            from glmfast.fitting.restraints import read_bounds

            if (limits := read_bounds(bounds, prepared.encoding)) or self._has_smooths:
                kind = (AdditiveFit if self._has_smooths else Fit)._kind
                asked = RestrainedModel(limits, None if reml is None else bool(reml))
                return fit_restrained(kind, prepared, self, chosen, asked, start)
        if self._absorbs:
            from glmfast.fitting.absorbed import fit_absorbed

            return fit_absorbed(AbsorbedFit._kind, prepared, self, chosen, start)
        return fit_glm(prepared, self, chosen, start)

    @property
    def _absorbs(self) -> bool:
        return self._specification is not None and bool(self._specification.formula.absorbed)

    @property
    def _has_smooths(self) -> bool:
        return self._specification is not None and self._specification.has_smooths

    @property
    def _is_mixed(self) -> bool:
        return self._specification is not None and bool(self._specification.formula.random)

    def _prepared(self, chosen: FitOptions, memory: float | None) -> Prepared:
        if not isinstance(self._data, DataInMemory):
            chosen.covariance.require_no_order("data that are read in parts")
            return self._data.prepared(chosen.groups, chosen.threads, read_budget(memory))
        if memory is not None:
            raise InputError(
                "memory= is for data that are read in parts, and these are in memory. Leave it out."
            )
        return self._data.prepared(chosen.groups, chosen.threads)

    def _valid_start(self, start_params: Any, prepared: Prepared) -> Floats:
        start, family = read_start(start_params, prepared.encoding.column_names), self.family
        if not self._absorbs and (
            Objective(prepared.rows, family).summarize(start, Information.none).objective
            == math.inf
        ):
            prepared.refuse_bad_values()
            raise InputError(
                f"start_params give some row a mean that is not valid for the {family._title} "
                f"family and the {family.link.name} link, or an infinite deviance. Leave them out."
            )
        return start

    def _check_width(self, prepared: Prepared) -> None:
        if self._specification is None:
            refuse_too_wide({"exog": prepared.rows.n_columns}, self._limit)
        else:
            terms = prepared.encoding.terms
            refuse_too_wide({term.name: len(term.columns) for term in terms}, self._limit)
            refuse_identifiers(terms, len(prepared.rows), self._limit)


def glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    var_weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    max_coefficients: int = MAX_COEFFICIENTS,
    **fit_options: Any,
) -> Fit:
    """Fit a generalized linear model to a table.

    Parameters
    ----------
    formula
        Such as ``"claims ~ age + region + offset(log(years))"``. Factors after a ``|`` are
        absorbed, as in ``"trade ~ deal | exporter:year + pair"``. Random terms stand in
        brackets, as in ``"ill ~ dose + (1 + dose | clinic)"``. ``s(x)`` and ``te(x, z)`` are
        smooths.
    data
        A pandas, polars or Arrow table, or a dict of columns. Or a source that is read in parts: a
        Parquet file, folder, glob or URI, or a list of them; a pyarrow dataset, a polars LazyFrame,
        a Dask DataFrame, or a function that returns an iterator of frames.
    family, link
        Names such as ``"gamma"`` and ``"log"``, or objects from `glmfast.families`.
    offset, exposure, var_weights, freq_weights
        As in `GLM`: each the name of a column, or a value per row.
    missing
        ``"drop"`` leaves out rows where any value in use is missing. ``"raise"`` refuses them.
    functions
        Names that the formula may use, besides those of the calling code.
    max_coefficients
        A wider model is refused, since its memory grows with the square of the coefficients.
    **fit_options
        Those of `GLM.fit`. Cluster groups may be names of columns.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"claims": [1, 3, 4, 8], "region": ["north", "north", "south", "south"]}
    >>> gf.glm("claims ~ region", data, "poisson").params.round(3).to_dict()
    {'Intercept': 0.693, 'region[T.south]': 1.099}
    """
    options.known_options(fit_options, (*GLM_OPTIONS, "quadrature", "reml", "bounds"))
    vectors = given_vectors(offset, exposure, freq_weights, var_weights)
    family = resolve_family(family, link)
    model = GLM._of_formula(
        formula, data, family, vectors, missing, functions, max_coefficients, may_be_penalized=False
    )
    return model.fit(**fit_options)


def _read_columns(read: Any, columns: list[int], also_drop: Any) -> Inputs:
    return narrowed(read(also_drop), columns)
