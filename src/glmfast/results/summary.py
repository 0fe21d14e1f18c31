"""Lays out a summary for a terminal and for a notebook. It knows nothing of models."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from glmfast.results.markup import HTML_OPENING, elided, padded, printable, width_of

if TYPE_CHECKING:
    import pandas as pd

Lines = Sequence[tuple[str, str]]
_WIDEST = 100
_SHOWN_OF_FOLDED = 5
_TABLE = '<table style="text-align:right;margin:0 0 1em">'


def format_number(value: float, digits: int = 5) -> str:
    if math.isnan(value):
        return "NaN"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def format_total(value: float) -> str:
    """A deviance or a log-likelihood, where the differences that matter are near 1."""
    return f"{value:,.2f}" if 10 <= abs(value) < 1e12 else format_number(value)


def format_count(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) else f"{value:,.2f}"


def format_pvalue(value: float) -> str:
    if value < 1e-4:
        return "<1e-99" if value < 1e-99 else f"{value:.1e}"
    return "NaN" if math.isnan(value) else f"{value:.4f}"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    coefficients
        The table of coefficients, unrounded.
    """

    _title: str
    _left: Lines
    _right: Lines
    _headings: Sequence[str]
    coefficients: pd.DataFrame
    _notes: Sequence[str]
    _marks: Mapping[Any, str] = field(default_factory=dict)  # to follow a coefficient's name
    _smooths: pd.DataFrame | None = None
    _short_names: Mapping[Any, str] = field(default_factory=dict)
    _folded: Mapping[Any, str] = field(default_factory=dict)  # the term of each such coefficient

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The facts at the top, the coefficients, and any smooths."""
        import pandas as pd

        facts = dict([*self._left, *self._right])
        smooths = [] if self._smooths is None else [self._smooths]
        return [pd.DataFrame({"value": facts}), self.coefficients, *smooths]

    def as_text(self) -> str:
        bodies = self._bodies()
        if width_of(_table_lines(bodies[0], 0)[0]) > _WIDEST:
            bodies = self._bodies(self._short_names)
        bodies = [_within_width([list(map(printable, row)) for row in body]) for body in bodies]
        left, right = _fact_lines(self._left, _WIDEST), _fact_lines(self._right, _WIDEST * 3 // 5)
        if width_of(left[0]) + 4 + width_of(right[0]) > _WIDEST:
            left = _fact_lines(self._left, _WIDEST - 4 - width_of(right[0]))
        natural = max(width_of(_table_lines(body, 0)[0]) for body in bodies)
        width = max(natural, max(map(width_of, left)) + 4 + max(map(width_of, right), default=0))
        tables = [line for body in bodies for line in ("-" * width, *_table_lines(body, width))]
        facts = [
            padded(a, width - width_of(b)) + b for a, b in zip_longest(left, right, fillvalue="")
        ]
        lines = [printable(self._title), "=" * width, *facts, *tables, "=" * width]
        for note in self._notes:
            text = printable(note)
            room = width * len(text) // width_of(text)  # some scripts take two columns a sign
            lines += textwrap.wrap(text, room, initial_indent="* ", subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        def row(name: str, cells: Sequence[str], tag: str = "td") -> str:
            rest = "".join(
                f'<{tag} style="padding-left:1.5em">{escape(cell)}</{tag}>' for cell in cells
            )
            return f'<tr><th style="text-align:left">{escape(name)}</th>{rest}</tr>'

        facts = "".join(
            _TABLE + "".join(row(name, [value]) for name, value in side) + "</table>"
            for side in (self._left, self._right)
        )
        tables = "".join(
            f"{_TABLE}<thead>{row('', headings[1:], 'th')}</thead><tbody>"
            + "".join(row(name, cells) for name, *cells in body)
            + "</tbody></table>"
            for headings, *body in self._bodies()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._notes)
        return (
            f'{HTML_OPENING}<p style="text-align:left"><strong>{escape(self._title)}</strong></p>'
            f'<div style="display:flex;gap:2em;align-items:flex-start">{facts}</div>'
            f'{tables}<ul style="text-align:left">{notes}</ul></div>'
        )

    def _bodies(self, names: Mapping[Any, str] | None = None) -> list[list[list[str]]]:
        """The rows of each table, after its headings."""
        bodies = [[["", *self._headings], *self._cells(names or {})]]
        if self._smooths is not None:
            bodies.append([["", "edf", "df", self._smooths.attrs["statistic"], "p-value"]])
            for name, edf, df, statistic, pvalue in self._smooths.itertuples(name=None):
                bodies[1].append(
                    [
                        name,
                        f"{edf:.2f}",
                        f"{df:.2f}",
                        _format_statistic(statistic),
                        format_pvalue(pvalue),
                    ]
                )
        return bodies

    def _cells(self, names: Mapping[Any, str]) -> list[list[str]]:
        special = {"pvalue": format_pvalue, "statistic": _format_statistic}
        formats = [special.get(column, format_number) for column in self.coefficients.columns]
        sizes, seen, lines = Counter(self._folded.values()), Counter[Any](), []
        for name, *values in self.coefficients.itertuples(name=None):
            seen[term := self._folded.get(name)] += 1
            if term is None or seen[term] <= _SHOWN_OF_FOLDED:
                cells = (write(value) for write, value in zip(formats, values, strict=True))
                lines.append([f"{names.get(name, name)}{self._marks.get(name, '')}", *cells])
            elif seen[term] == sizes[term]:
                lines.append(
                    [f"and {sizes[term] - _SHOWN_OF_FOLDED:,} more of {term}", *[""] * len(values)]
                )
        return lines

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _within_width(body: list[list[str]]) -> list[list[str]]:
    room = _WIDEST - width_of(_table_lines([["", *row[1:]] for row in body], 0)[0])
    return [[elided(name, room), *cells] for name, *cells in body]


def _table_lines(body: list[list[str]], width: int) -> list[str]:
    """At least so wide."""
    widths = [max(width_of(row[k]) for row in body) for k in range(len(body[0]))]
    widths[0] += max(width - sum(widths) - 3 * (len(widths) - 1), 0)
    return [
        padded(row[0], widths[0])
        + "".join(cell.rjust(size + 3) for cell, size in zip(row[1:], widths[1:], strict=True))
        for row in body
    ]


def _format_statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e6 else format_number(value, 3)


def _fact_lines(facts: Lines, room: int) -> list[str]:
    names, values = ([printable(line[k]) for line in facts] for k in range(2))
    names = [elided(own, max(room // 2, room - 2 - max(map(width_of, values)))) for own in names]
    values = [elided(own, room - 2 - max(map(width_of, names))) for own in values]
    longest, widest = (max(map(width_of, own), default=0) for own in (names, values))
    return [
        padded(name, longest + 2) + " " * (widest - width_of(value)) + value
        for name, value in zip(names, values, strict=True)
    ]
