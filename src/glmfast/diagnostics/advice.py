"""What to try next. Only what the fit does not do already, and what the library would accept."""

from __future__ import annotations

from glmfast.design.inputs import Term
from glmfast.diagnostics.cases import Cases
from glmfast.results.smooth_terms import SmoothCurve
from glmfast.solver.equations.huber import RESISTANT_FAMILIES


def for_separation(cases: Cases) -> str:
    return _either(*_firth(cases), "merging rare levels")


def for_no_convergence(cases: Cases) -> str:
    if cases.solution.history.iterations >= cases.settings.max_iterations:
        return "a larger maxiter"
    return _either("start_params", *_another_link(cases))


def for_small_sets(cases: Cases) -> str:
    if not cases.is_proportion:
        return "fewer coefficients, or the Poisson family with clustered errors"
    return _either("gf.conditional_logit for matched sets", *_firth(cases), "merging levels")


def for_dispersion(cases: Cases, ratio: float, pearson_holds: bool) -> str:
    """An estimated dispersion is Pearson's, so it helps only where that is a fair measure."""
    name, choices = cases.family.name, []
    if name == "negative_binomial":
        choices.append("alpha=None, which estimates it")
    elif name == "poisson" and ratio > 1 and not cases.is_bias_reduced:
        choices.append("the negative binomial")
    elif name == "poisson" and cases.is_count and cases.parts.kind.name == "glm" and ratio < 1:
        choices.append("gf.distributional with family='conway_maxwell'")
    if pearson_holds and cases.fit.cov_type == "nonrobust":
        has_quasi = name in ("poisson", "binomial") and not cases.is_bias_reduced
        choices.append("a quasi family" if has_quasi else "scale='X2'")
    return _either(*choices, *_robust_errors(cases, "HC1")) or "looking for a missing term"


def for_outliers(cases: Cases) -> str:
    remedy = "gf.outlier_test, and checking those rows for errors"
    can_resist = cases.family.name in RESISTANT_FAMILIES and cases.parts.kind.name == "glm"
    return f"{remedy}; gf.robust fits without their sway" if can_resist else remedy


def for_zeros(observed: float, expected: float) -> str:
    if not observed:
        return "a model of the count less one, as zeros may be impossible"
    return "gf.hurdle or gf.zero_inflated" if observed > expected else "gf.hurdle"


def for_link(cases: Cases) -> str:
    return _either(*_another_link(cases), "transforming the predictors")


def for_bend(cases: Cases, term: Term) -> str:
    if not cases.training.specifications or len(term.factors) > 1 or cases.is_bias_reduced:
        return f"a spline or a transformation of {term.name!r}"
    (atom,) = (
        own for own in cases.training.specifications[0].predictor_atoms if own.text in term.factors
    )
    spelled = atom.text if atom.is_code else atom.spelling
    return f"s({spelled}) in its place, or a transformation of {term.name!r}"


def for_basis(cases: Cases, curve: SmoothCurve) -> str:
    if not cases.has_intercept and curve.smooth.levels is None:
        return "an intercept, as a smooth is centred"
    sizes = tuple(2 * len(basis) for basis in curve.smooth.bases)
    larger = f"k={sizes[0]}" if len(sizes) == 1 else f"k={tuple(min(own, 15) for own in sizes)}"
    freer = ["no penalty="] * bool(curve.smooth.penalties) + ["no shape="] * bool(
        len(curve.smooth.constraints)
    )
    levels = (
        []
        if curve.smooth.levels is None
        else ["its factor among the terms, as each curve is centred"]
    )
    return _either(*levels, f"a larger k, such as {larger}", *freer, "a term for a step or a spike")


def for_variance(cases: Cases) -> str:
    # HC3 divides by 1 − leverage.
    kind = "HC1" if cases.leverage.max() == 1 else "HC3"
    return _either("another family", *_robust_errors(cases, kind))


def for_totals(cases: Cases) -> str:
    if cases.rows.has_offset and cases.power not in (None, 1):
        return "the response per unit of exposure, with the exposure as var_weights and no offset"
    if not cases.has_intercept:
        return "an intercept"
    if cases.is_proportion:
        return "the logit link, which keeps the total"
    return "a Poisson or quasi-Poisson fit with the log link, which keeps the total"


def _firth(cases: Cases) -> list[str]:
    suits = cases.family.name in ("binomial", "poisson") and not cases.is_bias_reduced
    suits &= not cases.parts.estimator.is_restrained
    return ["firth=True"] if suits else []


def _robust_errors(cases: Cases, kind: str) -> list[str]:
    return [f"cov_type={kind!r}"] if cases.fit.cov_type == "nonrobust" else []


def _another_link(cases: Cases) -> list[str]:
    """An exposure needs the log link."""
    return ["another link"] if cases.training.inputs[0].exposure is None else []


def _either(*choices: str) -> str:
    return ", or ".join(choices)
