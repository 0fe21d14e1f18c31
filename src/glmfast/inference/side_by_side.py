"""Several fits in one table, for a report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast.caching import cached_property
from glmfast.errors import InputError
from glmfast.inference.derived import require_ratios
from glmfast.results import markup
from glmfast.results.abilities import Trait
from glmfast.results.cells import ReportedTerm, reported_terms, short_names
from glmfast.results.description import model_lines
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.summary import format_number, format_total

if TYPE_CHECKING:
    import pandas as pd

# For each group of rows, such as a term: the text of each of its rows.
_Cells = dict[str, dict[str, str]]
_Line = Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class FitTable:
    """The result of `table`. It prints as text, and shows as HTML in a notebook."""

    _heading: _Line
    _body: Sequence[_Line]
    _footer: Sequence[_Line]
    _note: str

    def as_frame(self) -> pd.DataFrame:
        """The cells as text, with a column for each fit."""
        import pandas as pd

        lines = [*self._body, *self._footer]
        return pd.DataFrame(
            [own[1:] for own in lines], [own[0] for own in lines], self._heading[1:]
        )

    def as_text(self) -> str:
        sections = [[list(map(markup.printable, line)) for line in own] for own in self._sections]
        columns = zip(*(line for own in sections for line in own), strict=True)
        widths = [max(map(markup.width_of, column)) for column in columns]
        rule, lines = "-" * (sum(widths) + 3 * len(widths) - 3), []
        for section in sections:
            for name, *cells in section:
                pairs = zip(cells, widths[1:], strict=True)
                texts = [" " * (width + 3 - markup.width_of(cell)) + cell for cell, width in pairs]
                lines.append((markup.padded(name, widths[0]) + "".join(texts)).rstrip())
            lines.append(rule)
        return "\n".join([*lines, self._note])

    def as_markdown(self) -> str:
        lines = [
            f"| {' | '.join(map(markup.in_markdown, line))} |"
            for own in self._sections
            for line in own
        ]
        lines.insert(1, "|:---|" + "---:|" * (len(self._heading) - 1))
        return "\n".join([*lines, "", self._note])

    def as_html(self) -> str:
        def section(tag: str, lines: Sequence[_Line], cell: str) -> str:
            rows = (
                f'<tr><th style="text-align:left">{escape(name)}</th>'
                + "".join(
                    f'<{cell} style="padding-left:1.5em">{escape(own)}</{cell}>' for own in cells
                )
                + "</tr>"
                for name, *cells in lines
            )
            return f'<{tag} style="border-bottom:1px solid">{"".join(rows)}</{tag}>'

        sections = map(section, ("thead", "tbody", "tfoot"), self._sections, ("th", "td", "td"))
        return (
            f'{markup.HTML_OPENING}<table style="border-collapse:collapse;text-align:right">'
            f'{"".join(sections)}</table><p style="text-align:left">{escape(self._note)}</p></div>'
        )

    def as_latex(self) -> str:
        """A `tabular`, which needs no package."""
        count = len(self._heading)
        lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\hline"]
        for section in self._sections:
            lines += [" & ".join(map(markup.in_latex, line)) + r" \\" for line in section]
            lines.append(r"\hline")
        note = rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {markup.in_latex(self._note)}}}"
        return "\n".join([*lines, note, r"\end{tabular}"])

    @property
    def _sections(self) -> list[Sequence[_Line]]:
        return [[self._heading], self._body, self._footer]

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def table(
    *fits: Fit,
    ratios: bool = False,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    digits: int = 3,
) -> FitTable:
    """Estimates and Wald intervals side by side, with baselines, and facts of each fit below.

    Parameters
    ----------
    *fits
        Fitted or loaded models of any kinds.
    ratios
        Whether to show exp of each coefficient, as `ratios` does.
    names
        The headings of the columns; by default they are numbered.
    alpha
        One minus the level of the intervals.
    digits
        How many significant ones a number has. It gets more where its interval is narrow.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.table(fit, ratios=True).as_frame()["(1)"][:3].tolist()
    ['2.00 (0.75, 5.33)', '1 (baseline)', '3.00 (0.97, 9.30)']
    """
    if not fits:
        raise InputError("gf.table needs at least one fit.")
    if isinstance(fits[0], list | tuple):
        raise InputError("gf.table takes the fits one by one. Write gf.table(*fits).")
    everyone, ratios = [parts_of(fit, "gf.table") for fit in fits], options.flag("ratios", ratios)
    names = [f"({k + 1})" for k in range(len(fits))] if names is None else names
    if isinstance(names, str) or len(names) != len(fits):
        raise InputError(f"names must be a list with a heading for each of the {len(fits)} fits.")
    alpha, digits = options.number("alpha", alpha, 0, 1), options.whole_number("digits", digits, 1)
    for parts in everyone if ratios else ():
        require_ratios(parts, "ratios")
    bodies = [_Writer(parts, ratios, alpha, digits).estimates() for parts in everyone]
    what = "exp of the coefficients" if ratios else "Coefficients"
    kinds = ("posterior" if parts.has(Trait.POSTERIOR) else "Wald" for parts in everyone)
    note = f"{what}, with {100 * (1 - alpha):g}% {' or '.join(dict.fromkeys(kinds))} intervals."
    footers = [_facts(parts, digits) for parts in everyone]
    return FitTable(["", *map(str, names)], _merged(bodies), _merged(footers), note)


@dataclass(frozen=True)
class _Writer:
    parts: Parts
    as_ratios: bool
    alpha: float
    digits: int

    def estimates(self) -> _Cells:
        parts, found = self.parts, _Cells()
        names, texts = short_names(parts), list(self._texts())
        smooths = {
            curve.name: own.edf for curve, own in zip(parts.curves, parts.smooths, strict=True)
        }
        is_own = np.arange(len(names)) >= len(names) - len(parts.distribution.own)
        for own in reported_terms(parts):
            positions = [k for k in own.positions if not (parts.is_in_smooth[k] or is_own[k])]
            if positions:
                plain = {names[k]: texts[k] for k in positions}
                found[own.prefix + own.name] = self._by_level(own, texts) or plain
        found |= {name: {name: f"smooth, {edf:.1f} edf"} for name, edf in smooths.items()}
        return found | {names[k]: {names[k]: texts[k]} for k in np.flatnonzero(is_own)}

    def _by_level(self, own: ReportedTerm, texts: Sequence[str]) -> dict[str, str] | None:
        """If each coefficient is that of one level or one cell. Only a main effect shows its
        baseline."""
        if not own.factors or own.is_curve:
            return None
        if (
            math.prod(len(factor.levels or ()) for factor in own.factors)
            > 10 * len(own.positions) + 100
        ):
            return None
        cells, contrasts = own.cells()
        if (
            not (np.isin(contrasts, (0, 1)).all() and np.all(contrasts.sum(axis=0) == 1))
            or contrasts.sum(axis=1).max() > 1
        ):
            return None
        found = {}
        for key, row in zip(cells, contrasts, strict=True):
            label = f"{own.prefix}{own.name}: {', '.join(map(str, key))}"
            if row.any():
                found[label] = texts[own.positions[int(row.argmax())]]
            elif len(own.atoms) == 1:
                found[label] = f"{int(self._are_ratios[own.positions[0]])} (baseline)"
        return found

    @cached_property
    def _are_ratios(self) -> list[bool]:
        return [self.as_ratios and self.parts.distribution.has_ratios(k) for k in self.parts.names]

    def _texts(self) -> Iterator[str]:
        estimates = self.parts.estimates
        numbers = np.column_stack([estimates.coefficients, estimates.limits(self.alpha)])
        if not self.parts.has(Trait.INTERVALS):
            numbers[:, 1:] = np.nan
        with np.errstate(over="ignore"):
            numbers = np.where(np.c_[self._are_ratios], np.exp(numbers), numbers)
        for k, (value, lower, upper) in enumerate(numbers.tolist()):
            if not estimates.is_regular[k]:
                yield "aliased" if estimates.is_aliased[k] else "separated"
            elif k in self.parts.facts.at_bounds:
                yield f"{format_number(value, self.digits)} (on a bound)"
            else:
                mark = "" if self._are_ratios[k] == self.as_ratios else ", not a ratio"
                yield _with_interval(value, lower, upper, self.digits) + mark


def _with_interval(value: float, lower: float, upper: float, digits: int) -> str:
    """With the same decimals, which are enough to tell the limits apart."""
    if not upper > lower:
        return format_number(value, digits)
    size = abs(value) if lower > 0 or upper < 0 else max(abs(value), (upper - lower) / 10)
    if not (1e-5 < size < 1e9 and upper - lower < 1e9):
        texts = [format_number(own, digits) for own in (value, lower, upper)]
    else:
        needed = (
            digits - 1 - math.floor(math.log10(size)),
            1 - math.floor(math.log10(upper - lower)),
        )
        texts = [f"{own:.{min(max(*needed, 0), 10)}f}" for own in (value, lower, upper)]
    return "{} ({}, {})".format(*texts)


def _facts(parts: Parts, digits: int) -> _Cells:
    lines = [] if parts.kind.name == "glm" else [("Model", parts.kind.title)]
    lines += model_lines(parts)
    if parts.random is not None:
        lines += [
            (own.name, format_number(own.estimate, digits)) for own in parts.random.components()
        ]
    if parts.facts.scale_estimated:
        lines.append(("Dispersion", format_number(parts.facts.scale, digits)))
    if parts.has(Trait.FAMILY) and parts.random is None:
        lines.append(("Deviance", format_total(parts.facts.deviance)))
    if parts.has(Trait.LIKELIHOOD) and not math.isnan(parts.estimator.llf):
        method = " (REML)" if parts.random is not None and parts.random.is_restricted else ""
        lines.append(("Log-likelihood", format_total(parts.estimator.llf) + method))
        lines.append(("AIC", format_total(parts.aic) + method))
    if parts.facts.correlation:
        lines.append(("QIC", format_total(parts.facts.qic)))
    is_worth_saying = {"Converged": not parts.facts.converged}
    return {name: {name: text} for name, text in lines if is_worth_saying.get(name, True)}


def _merged(columns: Sequence[_Cells]) -> list[_Line]:
    lines = []
    for group in _in_order([list(own) for own in columns]):
        cells = [own.get(group, {}) for own in columns]
        labels = _in_order([list(own) for own in cells])
        lines += [[label, *(own.get(label, "") for own in cells)] for label in labels]
    return list(lines)


def _in_order(sequences: Sequence[list[Any]]) -> list[Any]:
    """A new key goes before the next one of its sequence that is known."""
    merged: list[Any] = []
    for keys in sequences:
        known, waiting = set(merged), []
        for key in keys:
            if key not in known:
                waiting.append(key)
            elif waiting:
                place = merged.index(key)
                merged[place:place], waiting = waiting, []
        merged += waiting
    return merged
