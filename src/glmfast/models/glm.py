"""The generalized linear model."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.arrays import read_arrays
from glmfast.design.inputs import Inputs, refuse_too_wide
from glmfast.design.numbers import as_numbers
from glmfast.errors import InputError, calling_frame, warn_of
from glmfast.families import Binomial, Poisson
from glmfast.families.names import resolve_family
from glmfast.models import clusters
from glmfast.models.fitting import FitOptions, fit_rows, refuse_bad_values
from glmfast.models.preparation import prepare_rows
from glmfast.progress import tracking
from glmfast.results.fit import Fit
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification

MAX_COEFFICIENTS = 20_000


class GLM:
    """A generalized linear model of arrays. No intercept is added: see `add_constant`.

    Parameters
    ----------
    endog
        The response. For the binomial family: 0 and 1, booleans, proportions with their trials as
        `var_weights`, or two columns of successes and failures.
    exog
        A matrix, a SciPy sparse matrix or a frame of numbers. It is read in place, never copied.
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

    formula: str | None = None
    _specification: Specification | None = None
    _frame: Frame | None = None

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
        vectors = _given(offset, exposure, freq_weights, var_weights)
        self._limit = options.whole_number("max_coefficients", max_coefficients, 1)
        self._set_up(partial(read_arrays, endog, exog, vectors, missing), family, link)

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
        from glmfast.design.frames import Frame
        from glmfast.formulas.reading import specify

        frame, vectors = Frame(data), _given(offset, exposure, freq_weights, var_weights)
        limit = options.whole_number("max_coefficients", max_coefficients, 1)
        specification = specify(formula, frame, callers_names(functions), vectors, missing, limit)
        return cls._of_specification(specification, frame, family, link)

    @classmethod
    def _of_specification(
        cls, specification: Specification, frame: Frame, family: Any, link: Any = None
    ) -> GLM:
        from glmfast.formulas.reading import read_formula

        model = cls.__new__(cls)
        model._specification, model._frame = specification, frame
        model.formula, model._limit = specification.formula.text, specification.max_coefficients
        model._set_up(partial(read_formula, specification, frame), family, link)
        return model

    def _set_up(self, read: Callable[[Mask | None], Inputs], family: Any, link: Any) -> None:
        """`read` takes further rows to count as missing, which only `fit` knows of."""
        self.family = resolve_family(family, link)
        self._read = read
        self._inputs = read(None)
        self._rows, self._notes = prepare_rows(self._inputs, self.family)

    @property
    def endog(self) -> Floats:
        """The response of the rows in use; a proportion where it was given as two columns."""
        return self._rows.response.copy()

    @property
    def exog(self) -> Floats:
        """A dense copy of the design."""
        return self._rows.design.to_dense()

    @property
    def endog_names(self) -> str:
        return self._inputs.response.name

    @property
    def exog_names(self) -> list[Any]:
        return list(self._inputs.encoding.column_names)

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
            ``"nonrobust"``, ``"HC0"`` to ``"HC3"``, or ``"cluster"``.
        cov_kwds
            For clusters, ``{"groups": ids}`` with one or two groupings. ``"use_correction": False``
            leaves out the small-sample factor, and ``"df_correction": False`` keeps the residual
            degrees of freedom for t tests.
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
        method, disp
            Only ``"IRLS"`` and False, for scripts written for statsmodels.
        """
        options.one_of("method", method, ("IRLS",))
        if options.flag("disp", disp):
            raise InputError("disp=True is not supported. Use progress=True, or fit.fit_history.")
        if options.flag("firth", firth) and not isinstance(self.family, Binomial | Poisson):
            raise InputError(
                f"firth=True is for binomial and Poisson models, not the {self.family._title}."
            )
        inputs, rows, notes = self._inputs, self._rows, self._notes
        refuse_too_wide({"exog": len(inputs.encoding.column_names)}, self._limit)
        groups = clusters.cluster_groups(cov_type, cov_kwds)
        if self._frame is not None:
            groups = [self._frame.values(way) if isinstance(way, str) else way for way in groups]
        ways = [clusters.encode_clusters(way, inputs.labels) for way in groups]
        if (gaps := clusters.missing_ids(ways, inputs.labels)) is not None:
            inputs = self._read(gaps)
            rows, notes = prepare_rows(inputs, self.family)
        if threads is not None:
            count = min(options.whole_number("threads", threads, 1), 4096)
            rows = rows.with_design(rows.design.using_threads(count))

        dispersion = self._read_scale(scale)
        chosen = FitOptions(
            Settings(
                options.whole_number("maxiter", maxiter, 0),
                options.number("tol", tol, 0),
                math.inf if isinstance(dispersion, str) else dispersion,
            ),
            None if start_params is None else _read_start(start_params, inputs),
            dispersion,
            clusters.covariance_choice(cov_type, cov_kwds, ways, inputs.labels),
            None if use_t is None else options.flag("use_t", use_t),
            options.one_of("convention", convention, ("statsmodels", "r")),
            bool(firth),
            {
                "maxiter": maxiter,
                "tol": tol,
                "scale": scale,
                "use_t": use_t,
                "firth": firth,
                "cov_type": cov_type,
                "cov_kwds": cov_kwds,
                "convention": convention,
                "threads": threads,
            },
        )
        if chosen.start is not None:
            _require_valid_start(Objective(rows, self.family), chosen.start, inputs)
        with tracking("Fitting", "passes", progress):
            fit, notes = fit_rows(inputs, rows, self.family, chosen, notes, self)
        warn_of(notes)
        return fit

    def _read_scale(self, scale: float | str | None) -> float | str:
        if scale is None:
            return "X2" if self.family._has_dispersion else 1.0
        if isinstance(scale, str):
            return options.one_of("scale", scale, ("X2", "dev"))
        return options.number("scale", scale, 0)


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
        Such as ``"claims ~ age + region + offset(log(years))"``.
    data
        A pandas, polars or Arrow table, or a dict of columns.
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
    options.known_options(fit_options, GLM.fit)
    model = GLM.from_formula(
        formula,
        data,
        family,
        link=link,
        offset=offset,
        exposure=exposure,
        var_weights=var_weights,
        freq_weights=freq_weights,
        missing=missing,
        functions=functions,
        max_coefficients=max_coefficients,
    )
    return model.fit(**fit_options)


def callers_names(functions: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """What a formula may use besides columns: the given names, then those of the calling code."""
    frame = calling_frame()[0]
    given = dict(options.named_objects("functions", functions))
    return ChainMap(given, dict(frame.f_locals), frame.f_globals)


def _given(offset: Any, exposure: Any, freq_weights: Any, var_weights: Any) -> dict[str, Any]:
    roles = ("offset", "exposure", "freq_weights", "var_weights")
    pairs = zip(roles, (offset, exposure, freq_weights, var_weights), strict=True)
    return {role: values for role, values in pairs if values is not None}


def _read_start(start_params: Any, inputs: Inputs) -> Floats:
    names = list(inputs.encoding.column_names)
    labels = list(start_params.keys()) if hasattr(start_params, "keys") else []
    if len(labels) == len(names) and set(labels) == set(names) and len(set(names)) == len(names):
        start_params = [start_params[name] for name in names]
    start = as_numbers(start_params, "start_params").astype(np.float64)
    if start.shape != (len(names),) or np.isinf(start).any():
        raise InputError(
            f"start_params must be {len(names)} finite numbers, one for each column, but they "
            f"are {np.array2string(start, threshold=10)}."
        )
    return np.nan_to_num(start)  # an earlier fit has NaN for its aliased columns


def _require_valid_start(objective: Objective, start: Floats, inputs: Inputs) -> None:
    if objective.summarize(start, Information.none).objective == math.inf:
        refuse_bad_values(inputs)
        family = objective.family
        raise InputError(
            f"start_params give some row a mean that is not valid for the {family._title} "
            f"family and the {family.link.name} link, or an infinite deviance. Leave them out."
        )
