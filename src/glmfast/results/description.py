"""What the summary of a fit says."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from glmfast.results.abilities import Trait
from glmfast.results.cells import reported_terms, short_names
from glmfast.results.estimates import estimate_table
from glmfast.results.facts import Facts
from glmfast.results.parts import Parts
from glmfast.results.posterior import Posterior, posterior_table
from glmfast.results.smooth_terms import smooth_table
from glmfast.results.summary import Lines, Summary, format_count, format_number, format_total

if TYPE_CHECKING:
    import pandas as pd

_MOST_UNFOLDED = 40  # coefficients of one term
_MOST_PRIORS = 15
_SAMPLERS = {"laplace": "approximate", "independence": "independence sampler", "nuts": "NUTS"}
_OF_GROUPS = {"cluster": "sandwich", "bias_reduced": "Mancl-DeRouen", "nonrobust": "model-based"}


def summarize(parts: Parts, alpha: float, fold: bool) -> Summary:
    facts, title = parts.facts, parts.kind.title
    notes = [note.text for note in facts.notes]
    estimates = parts.estimates
    table = estimate_table(
        estimates.reported, estimates.standard_errors, estimates.df, alpha, list(parts.labels)
    )
    if estimates.posterior is not None:
        return _compact(_of_posterior(parts, estimates.posterior, alpha, notes), parts, fold)
    if not parts.has(Trait.ERRORS):
        table = _without_tests(parts, table)
        reason = why_no_tests(facts.l1_ratio)
        notes.append(reason[0].upper() + reason[1:])
        title, totals = f"{penalty_name(facts.l1_ratio)} fit", _penalty_lines(parts, len(table))
        summary = Summary(title, model_lines(parts), totals, list(table), table, notes)
        return _compact(summary, parts, fold)
    if (random := parts.random) is not None:
        title += " by REML" if random.is_restricted else " by maximum likelihood"
        if not (parts.family.family._linear and parts.family.name == "gaussian"):
            title += " (Laplace)" if random.n_nodes == 1 else f" ({random.n_nodes} nodes)"
    if facts.firth:
        title += " with Firth's correction"
    limits = [f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
    headings = ["estimate", "se", "z" if estimates.df is None else "t", "p-value", *limits]
    marks = {parts.labels[k]: " (on a bound)" for k in facts.at_bounds}
    smooths = smooth_table(parts.curves, parts.smooths).iloc[:, :4] if parts.smooths else None
    if smooths is not None:
        table = table[~parts.is_in_smooth]
        smooths.attrs["statistic"] = (
            "F"
            if parts.random is None and (facts.scale_estimated or estimates.df is not None)
            else "chi2"
        )
    summary = Summary(
        title, model_lines(parts), _total_lines(parts), headings, table, notes, marks, smooths
    )
    return _compact(summary, parts, fold)


def _of_posterior(parts: Parts, posterior: Posterior, alpha: float, notes: list[str]) -> Summary:
    table = posterior_table(posterior.draws, alpha, parts.drawn_names)
    headings = ["mean", "sd", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
    count, (r_hat, sizes, _) = len(posterior.draws), posterior.sampling.T
    lines = [("Method", _SAMPLERS[posterior.method]), ("Draws", f"{count:,}")]
    if posterior.method != "laplace":
        lines += [
            ("Chains", f"{posterior.n_chains:,}"),
            ("Highest R-hat", f"{r_hat.max():.3f}"),
            ("Fewest effective", f"{sizes.min():,.0f}"),
        ]
    priors = list(posterior.priors)
    if len(priors) > _MOST_PRIORS:
        priors[_MOST_PRIORS - 2 : -1] = [f"{len(priors) - _MOST_PRIORS + 1:,} more, in fit.priors"]
    notes = [*(f"Prior of {own}" for own in priors), *notes]
    return Summary(parts.kind.title, model_lines(parts), lines, headings, table, notes)


def _compact(summary: Summary, parts: Parts, fold: bool) -> Summary:
    shown, folded = set(summary.coefficients.index), dict[Any, str]()
    for own in reported_terms(parts) if fold else ():
        labels = [label for k in own.positions if (label := parts.labels[k]) in shown]
        if own.factors and len(labels) > _MOST_UNFOLDED:
            folded |= dict.fromkeys(labels, own.prefix + own.name)
    notes = (
        [*summary._notes, "summary(fold=False) shows every level."] if folded else summary._notes
    )
    names = dict(zip(parts.labels, short_names(parts), strict=True))
    return replace(summary, _notes=notes, _short_names=names, _folded=folded)


def penalty_name(l1_ratio: float) -> str:
    return {0.0: "Ridge", 1.0: "Lasso"}.get(l1_ratio, "Elastic net")


def why_no_tests(l1_ratio: float) -> str:
    if l1_ratio:
        return (
            "there are no standard errors or p-values: the penalty chose the coefficients and "
            "shrank them, so the usual ones would not hold. For tests, fit the chosen terms to "
            "other data."
        )
    return (
        "there are no p-values or intervals: ridge estimates are biased toward zero, and their "
        "standard errors do not show that."
    )


def model_lines(parts: Parts) -> Lines:
    facts = parts.facts
    lines = [("Response", facts.response_name), *parts.distribution.described()]
    lines += _vector_lines(parts)
    lines += [] if parts.effects is None else parts.effects.described()
    lines += [] if parts.random is None else parts.random.described()
    lines.append(("Rows", f"{facts.n_rows:,}"))
    if facts.n_observations != facts.n_rows:
        lines.append(("Observations", format_count(facts.n_observations)))
    converged = "yes" if facts.converged else "NO"
    lines += _equation_lines(facts)
    if parts.has(Trait.ERRORS):
        kind = facts.cov_type if facts.n_clusters is None else f"{facts.n_clusters:,} clusters"
        lines.append(("Covariance", _OF_GROUPS[facts.cov_type] if facts.correlation else kind))
        converged += (
            ", 1 iteration" if facts.iterations == 1 else f", {facts.iterations} iterations"
        )
    return [*lines, ("Converged", converged)]


def _equation_lines(facts: Facts) -> Lines:
    if facts.n_weighed_down:
        some, much = facts.n_weighed_down
        tuning = f"{facts.tuning:g}" + ", and leverage" * facts.by_leverage
        return [("Tuning", tuning), ("Weighed down", f"{some:,} rows, {much:,} by over half")]
    if not (name := facts.correlation):
        return []
    if name in ("exchangeable", "ar1"):
        name += f", {format_number(facts.correlations[0])}"
    if facts.correlation == "ar1":
        name += f" at a gap of {facts.times[0]:g}"
    groups = f"{facts.n_groups:,}, of up to {facts.largest_group:,} rows"
    return [("Groups", groups), ("Correlation", name)]


def _vector_lines(parts: Parts) -> Lines:
    """The exposure, the offsets and the weights."""
    encoding: Any = parts.predictors[0].encoding
    if hasattr(encoding, "formula"):
        named = {
            role: name or "an array"
            for role, name in {**encoding.shifts, **encoding.weights}.items()
        }
        offsets = [own.expression.text.removeprefix("offset(")[:-1] for own in encoding.offsets]
        if offsets:
            named["offset"] = " + ".join([*offsets, *filter(None, [named.get("offset")])])
    else:
        facts = parts.facts
        given = {
            "exposure": encoding.needs_exposure,
            "offset": encoding.needs_offset,
            "freq_weights": facts.n_observations != facts.n_rows,
            "weights": facts.var_weights is not None,
        }
        named = {role: "an array" for role, is_given in given.items() if is_given}
    titles = {
        "exposure": "Exposure",
        "offset": "Offset",
        "freq_weights": "Frequency weights",
        "var_weights": "Variance weights",
        "weights": "Weights or trials",
    }
    return [(title, named[role]) for role, title in titles.items() if role in named]


def _total_lines(parts: Parts) -> Lines:
    facts, llf = parts.facts, parts.estimator.llf
    likelihood = [("Log-likelihood", format_total(llf)), ("AIC", format_total(parts.aic))]
    if not parts.has(Trait.FAMILY):
        df_resid = format_count(facts.df_resid)
        return [*likelihood, ("BIC", format_total(parts.bic)), ("Df residual", df_resid)]
    scale = format_number(facts.scale) if facts.scale_estimated else f"{facts.scale:g} (fixed)"
    if parts.random is not None:
        totals = [*likelihood, ("BIC", format_total(parts.bic)), ("Dispersion", scale)]
        return [*totals, *parts.random.variance_lines()]
    lines = [
        ("Deviance", format_total(facts.deviance)),
        ("Null deviance", format_total(parts.estimator.null_deviance)),
        ("Df model", format_count(parts.df_model)),
        ("Df residual", format_count(facts.df_resid)),
        ("Pearson chi2", format_total(facts.pearson_chi2)),
        ("Dispersion", scale),
    ]
    if facts.correlation:
        return [*lines, ("QIC", format_total(facts.qic))]
    return lines if math.isnan(llf) else lines + likelihood


def _without_tests(parts: Parts, table: pd.DataFrame) -> pd.DataFrame:
    """The coefficients that are not zero."""
    columns = ["estimate"] if parts.estimates.covariance.errors() is None else ["estimate", "se"]
    return table.loc[parts.estimates.coefficients != 0, columns]


def _penalty_lines(parts: Parts, n_nonzero: int) -> Lines:
    facts = parts.facts
    lines = [
        ("alpha", format_number(facts.penalty)),
        ("l1_ratio", f"{facts.l1_ratio:g}"),
        ("Deviance", format_total(facts.deviance)),
        ("Not zero", f"{n_nonzero:,} of {len(parts.labels):,}"),
    ]
    if not facts.l1_ratio and not math.isnan(facts.effective_df):
        lines.append(("Effective df", f"{facts.effective_df:.2f}"))
    return lines
