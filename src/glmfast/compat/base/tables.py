"""Summaries in statsmodels' layouts."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import Any

import pandas as pd

from glmfast.results import markup
from glmfast.results.summary import Lines

_WIDTH = 78


class SimpleTable(list[list[str]]):
    """Rows of text. The first `n_headings` of them are headings."""

    def __init__(self, rows: Sequence[Sequence[str]], n_headings: int = 0, title: str = "") -> None:
        super().__init__(map(list, rows))
        self.title, self._n_headings = title, n_headings

    @classmethod
    def of_facts(cls, left: Lines, right: Lines, title: str) -> SimpleTable:
        pairs = zip_longest(left, right, fillvalue=("", ""))
        return cls([[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], title=title)

    @classmethod
    def of_estimates(
        cls, table: pd.DataFrame, alpha: float, first: str = "coef", letter: str = "z"
    ) -> SimpleTable:
        """From the columns of `estimate_table`."""
        headings = [
            "",
            first,
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        rows = [
            [
                str(name),
                _number(value, 4),
                _number(se),
                _number(z),
                f"{p:.3f}",
                *map(_number, limits),
            ]
            for name, value, se, z, p, *limits in table.itertuples(name=None)
        ]
        return cls([headings, *rows], 1)

    @property
    def data(self) -> list[list[str]]:
        return list(self)

    def as_text(self, width: int = _WIDTH) -> str:
        rows = [list(map(markup.printable, row)) for row in self]
        sizes = [max(map(markup.width_of, column)) + 2 for column in zip(*rows, strict=True)]
        is_facts = not self._n_headings and len(sizes) % 2 == 0
        spare = max(width - sum(sizes), 0)
        sizes = [
            size + spare // len(sizes) + (k < spare % len(sizes)) for k, size in enumerate(sizes)
        ]

        def cell(text: str, k: int) -> str:
            if k == 0 or (is_facts and k % 2 == 0):
                return markup.padded("  " + text if k else text, sizes[k])
            return " " * (sizes[k] - markup.width_of(text)) + text

        lines = ["".join(map(cell, row, range(len(sizes)))).rstrip() for row in rows]
        if self._n_headings:
            lines.insert(self._n_headings, "-" * sum(sizes))
        title = [markup.printable(self.title).center(sum(sizes)).rstrip()] if self.title else []
        return "\n".join([*title, "=" * sum(sizes), *lines, "=" * sum(sizes)])

    def as_html(self) -> str:
        def cell(text: str, is_heading: bool) -> str:
            return f"<th>{escape(text)}</th>" if is_heading else f"<td>{escape(text)}</td>"

        rows = [
            "".join(
                cell(text, k > 0 if r < self._n_headings else k == 0) for k, text in enumerate(row)
            )
            for r, row in enumerate(self)
        ]
        caption = f"<caption>{escape(self.title)}</caption>" if self.title else ""
        body = "\n".join(f"<tr>{row}</tr>" for row in rows)
        return (
            f'<table class="simpletable tex2jax_ignore mathjax_ignore">{caption}\n{body}\n</table>'
        )

    def as_latex_tabular(self, center: bool = True) -> str:
        rows = [" & ".join(map(markup.in_latex, row)) + r" \\" for row in self]
        if self._n_headings:
            rows.insert(self._n_headings, r"\midrule")
        opening = rf"\begin{{tabular}}{{l{'r' * (len(self[0]) - 1)}}}"
        top = [] if self._n_headings and not center else [r"\toprule"]
        text = "\n".join([opening, *top, *rows, r"\bottomrule", r"\end{tabular}"])
        return _centred(text) if center else text

    def as_csv(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self)
        return text.getvalue().rstrip("\n")

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Summary:
    def __init__(self, tables: list[Any], extra_txt: str | None = None) -> None:
        self.tables, self.extra_txt = tables, extra_txt

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self.extra_txt = "\n".join(etext)

    def as_text(self) -> str:
        width = max(markup.width_of(own.as_text().splitlines()[-1]) for own in self._shown())
        texts = [own.as_text(width) for own in self._shown()]
        joined = [text.rpartition("\n")[0] for text in texts[:-1]] + texts[-1:]
        return "\n".join(joined) + (f"\n\n{self.extra_txt}" if self.extra_txt else "")

    def as_html(self) -> str:
        notes = f"<p>{escape(self.extra_txt)}</p>".replace("\n", "<br/>") if self.extra_txt else ""
        return "\n".join(own.as_html() for own in self._shown()) + notes

    def as_latex(self) -> str:
        """It needs the package booktabs, as statsmodels' does."""
        notes = map(markup.in_latex, (self.extra_txt or "").splitlines())
        tables = [own.as_latex_tabular(center=False) for own in self._shown()]
        caption = f"%\\caption{{{markup.in_latex(self._shown()[0].title)}}}"
        return "\n\n".join([_centred("\n".join([*tables, caption])), *notes])

    def as_csv(self) -> str:
        titles = [own.title for own in self._shown()[:1] if own.title]
        return "\n".join([*titles, *(own.as_csv() for own in self._shown())])

    def _shown(self) -> list[SimpleTable]:
        return self.tables

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class FrameSummary(Summary):
    """Of `summary2`, whose tables are DataFrames."""

    def __init__(
        self, tables: list[Any], title: str, float_format: str, extra_txt: str | None
    ) -> None:
        super().__init__(tables, extra_txt)
        self.title, self._format = title, float_format

    def add_text(self, string: str) -> None:
        self.extra_txt = "\n".join(filter(None, [self.extra_txt, string]))

    def _shown(self) -> list[SimpleTable]:
        def text(value: Any) -> str:
            return self._format % value if isinstance(value, float) else str(value)

        facts, *others = self.tables
        bodies = [
            [["", *map(str, own)], *(list(map(text, row)) for row in own.itertuples())]
            for own in others
        ]
        return [
            SimpleTable(facts.to_numpy().tolist(), 0, self.title),
            *(SimpleTable(own, 1) for own in bodies),
        ]


def _centred(text: str) -> str:
    return f"\\begin{{center}}\n{text}\n\\end{{center}}"


def _number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if 1e-4 <= abs(value) < 1e4 else f"{value:.{digits}g}"
