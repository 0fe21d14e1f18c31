"""Every key that a saved model may have, and what it holds.

The keys belong to the files, and never change. If a field of a class is renamed, its entry here
gets the new name as `attribute`.
"""

from __future__ import annotations

import math
from typing import Any

from glmfast.records.checks import (
    COUNT,
    FINITE,
    FLAG,
    LEVEL,
    NUMBER,
    POSITIVE,
    TEXT,
    Check,
    Entry,
    Section,
    between,
    chosen,
    list_of,
    matrix,
    object_of,
    one_of,
    or_null,
    pairs_of,
    plain_value,
    satisfying,
    tuple_of,
)

_INDICES = Section(integers=list_of(COUNT))
_COEFFICIENTS = Section(floats=list_of(FINITE))
_COVARIANCE_TYPE = one_of(
    "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", "hac-panel", "hac-groupsum"
)
_UNIT = one_of("s", "ms", "us", "ns")


def _since_format_2(check: Check) -> Entry:
    return Entry(check, optional=True)


def _entry(value: Any, key: str) -> Any:
    """For choosing among the forms of a value that has not been checked yet."""
    return value.get(key) if isinstance(value, dict) else None


def _family(value: Any) -> Section:
    section = Section(name=TEXT)
    if _entry(value, "own_link") is not None:
        section = section.plus(own_link=TEXT)
    else:  # a name, or the exponent of a power link
        section = section.plus(link=TEXT if isinstance(_entry(value, "link"), str) else FINITE)
    if _entry(value, "name") == "quasi":
        own = _entry(value, "own_variance") is not None
        return section.plus(own_variance=TEXT) if own else section.plus(variance=TEXT)
    has_shape = _entry(value, "name") in ("negative_binomial", "tweedie")
    return section.plus(shape=FINITE) if has_shape else section


# The recipe that turns new rows into a design.

COLUMN_TYPES = {
    "numbers": Section(dtype=one_of("bool", "int64", "uint64", "float64")),
    "text": Section(form=one_of("NFC", "NFD", None)),
    "categorical": Section(levels=tuple_of(LEVEL), ordered=FLAG),
    "dates": Section(unit=_UNIT, zone=or_null(TEXT)),
    "durations": Section(unit=_UNIT),
    "other": Section(dtype=TEXT),
}


def _column_type(value: Any) -> Section:
    details = COLUMN_TYPES.get(str(_entry(value, "kind")), Section())
    return details.plus(kind=one_of(*COLUMN_TYPES))


_PICKS = Section(names=list_of(TEXT), picks=list_of(COUNT))
_MIXING = Section(
    names=list_of(TEXT), rows=list_of(COUNT), columns=list_of(COUNT), values=list_of(FINITE)
)
_CODING = chosen(lambda value: _PICKS if _entry(value, "values") is None else _MIXING)
_EXPRESSION = Section(
    text=TEXT,
    is_code=FLAG,
    columns=list_of(TEXT),
    types=_since_format_2(object_of(chosen(_column_type))),
    constants=object_of(plain_value),
    functions=list_of(TEXT),
    states=plain_value,
)
_PREDICTOR = _EXPRESSION.plus(
    row_by_row=FLAG,
    levels=or_null(list_of(LEVEL)),
    full=_CODING,
    reduced=or_null(_CODING),
    other=_since_format_2(LEVEL),
)
_GROUPING = Section(atoms=list_of(_EXPRESSION.plus(levels=list_of(LEVEL))), cells=or_null(matrix))
_COLUMN = Entry(or_null(TEXT), optional=True)
_TERMS = Section(
    formula=TEXT,
    predictors=list_of(_PREDICTOR),
    terms=list_of(list_of(COUNT)),
    offsets=list_of(_PREDICTOR),
    shifts=Section(offset=_COLUMN, exposure=_COLUMN),
)
_FORMULA_ENCODING = _TERMS.plus(
    random=_since_format_2(list_of(Section(grouping=_GROUPING, brackets=list_of(_TERMS)))),
    weights=_since_format_2(Section(freq_weights=_COLUMN, var_weights=_COLUMN)),
    outcomes=_since_format_2(list_of(LEVEL)),
    absorbs_intercept=_since_format_2(FLAG),
    groupings=_since_format_2(list_of(_GROUPING)),
)


def _column_name(value: Any) -> Check:
    """A column of a pandas MultiIndex is named by a tuple."""
    return or_null(LEVEL) if _entry(value, "tuple") is None else tuple_of(chosen(_column_name))


ARRAY_ENCODING = Section(
    column_names=tuple_of(chosen(_column_name)),
    constant=or_null(COUNT),
    by_name=FLAG,
    labelled=FLAG,
    needs_offset=FLAG,
    needs_exposure=FLAG,
    chosen_from=or_null(tuple_of(chosen(lambda v: tuple_of(COUNT) if type(v) is dict else COUNT))),
    adds_constant=FLAG,
)
_ENCODING = chosen(lambda v: ARRAY_ENCODING if _entry(v, "formula") is None else _FORMULA_ENCODING)

# The estimates.

BASIS = Section(n_columns=COUNT, kept=_INDICES, replaced=_INDICES, combinations=matrix)
NULL_SPACE = Section(columns=_INDICES, directions=matrix)
_ESTIMATES = Section(
    coefficients=_COEFFICIENTS,
    df=or_null(NUMBER),
    basis=BASIS,
    aliased=NULL_SPACE,
    separated=NULL_SPACE,
    covariance=matrix,
    vanished=_since_format_2(_INDICES),
    unseen=_since_format_2(matrix),
)

# What a summary shows besides the coefficients.

_FACTS = Section(
    response_name=TEXT, converged=FLAG, iterations=COUNT, n_rows=COUNT, notes=tuple_of(TEXT)
)
_LIKELIHOOD_FACTS = _FACTS.plus(
    cov_type=_COVARIANCE_TYPE,
    distances=tuple_of(NUMBER),
    n_observations=POSITIVE,
    n_clusters=or_null(COUNT),
    rank=COUNT,
)
_DISPERSION = chosen(lambda value: NUMBER if type(value) is dict else between(-1e-6, math.inf))
_CONVENTION = one_of("statsmodels", "r")
_GLM_FACTS = _LIKELIHOOD_FACTS.plus(
    convention=_CONVENTION,
    firth=FLAG,
    deviances=tuple_of(NUMBER),
    n_dropped=COUNT,
    null_has_intercept=FLAG,
    df_tests=FINITE,
    deviance=NUMBER,
    pearson_chi2=NUMBER,
    scale=_DISPERSION,
    scale_estimated=FLAG,
    shape_estimated=FLAG,
    shape_se=NUMBER,
    var_weights=_since_format_2(or_null(TEXT)),
    at_bounds=_since_format_2(tuple_of(COUNT)),
)
_PENALIZED_FACTS = _FACTS.plus(
    alpha=Entry(NUMBER, attribute="penalty"),
    l1_ratio=between(0, 1),
    deviance=NUMBER,
    effective_df=NUMBER,
    scale=NUMBER,
    n_observations=_since_format_2(POSITIVE),
    pearson_chi2=_since_format_2(NUMBER),
)
_MAXIMA = _since_format_2(Section(fit=NUMBER, null=NUMBER))


# The layouts of a record. `files` writes and checks the heading, which all of them have.

_ONE_PREDICTOR = Section(family=chosen(_family), encoding=_ENCODING)
GLM = _ONE_PREDICTOR.plus(
    facts=_GLM_FACTS,
    totals=Section(null_deviance=NUMBER, llf=NUMBER, llnull=NUMBER, maxima=_MAXIMA),
    estimates=_ESTIMATES,
)
# A factor's matrix has a row for each field of `AbsorbedFactor`, and a column for each level.
ABSORBED = GLM.plus(effects=Section(factors=list_of(matrix), n_arbitrary=COUNT))
_GROUP_EFFECTS = Section(
    covariance=matrix,
    errors=matrix,
    expected_errors=Section(floats=list_of(NUMBER)),
    modes=matrix,
    deviations=matrix,
    n_seen=Entry(COUNT, optional=True),
)
MIXED = GLM.plus(
    random=Section(
        factors=list_of(_GROUP_EFFECTS),
        restricted=FLAG,
        nodes=COUNT,
        intraclass=NUMBER,
        log_scale_error=NUMBER,
    )
)
# For each curve: its edf, the df, statistic and p-value of its test, and its smoothing parameters.
_SMOOTHS = list_of(list_of(NUMBER))
ADDITIVE = GLM.plus(facts=_GLM_FACTS.plus(rank=FINITE), smooths=_SMOOTHS)
ADDITIVE_MIXED = MIXED.plus(smooths=_SMOOTHS)
GEE = GLM.plus(
    facts=_GLM_FACTS.plus(
        cov_type=one_of("cluster", "nonrobust", "bias_reduced"),
        correlation=one_of("independence", "exchangeable", "ar1", "unstructured"),
        correlations=tuple_of(NUMBER),
        times=tuple_of(FINITE),
        n_groups=COUNT,
        largest_group=COUNT,
        qic=NUMBER,
    )
)
ROBUST = GLM.plus(
    facts=_GLM_FACTS.plus(tuning=POSITIVE, by_leverage=FLAG, n_weighed_down=tuple_of(COUNT))
)
BAYESIAN = GLM.plus(
    posterior=Section(
        draws=matrix,
        extra=one_of("", "dispersion", "alpha"),
        n_chains=COUNT,
        method=one_of("laplace", "independence", "nuts"),
        n_divergent=COUNT,
        priors=tuple_of(TEXT),
        sampling=matrix,
    )
)
PENALIZED = _ONE_PREDICTOR.plus(
    facts=_PENALIZED_FACTS,
    coefficients=_COEFFICIENTS,
    errors=or_null(Section(floats=list_of(NUMBER))),
)


def joint(n_formulas: int, form: Section) -> Section:
    """Of a model with several predictors, whose own file declares the keys of its form."""

    def encodings(value: Any, place: str) -> None:
        list_of(_ENCODING)(value, place)
        satisfying(f"a list of {n_formulas}", lambda items: len(items) == n_formulas)(value, place)

    facts = _LIKELIHOOD_FACTS.plus(
        names=tuple_of(TEXT),
        form=pairs_of(form),
        llf=NUMBER,
        convention=_since_format_2(_CONVENTION),
        df_tests=_since_format_2(FINITE),
    )
    totals = _since_format_2(Section(llnull=_since_format_2(NUMBER), maxima=_MAXIMA))
    return Section(encodings=encodings, facts=facts, totals=totals, estimates=_ESTIMATES)
