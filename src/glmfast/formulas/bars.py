"""Finds the bars in the text of a formula. One outside brackets comes before absorbed factors."""

from __future__ import annotations

import re
from collections.abc import Iterator

from glmfast.errors import InputError


def split_absorbed(text: str) -> tuple[str, str | None]:
    """The formula before such a bar, and the terms after it. No string may hold a bracket."""
    bars = list(_outside_brackets(text, "|"))
    if not bars:
        return text, None
    before, after = text[: bars[0]], text[bars[0] + 1 :]
    if len(bars) > 1 or list(_outside_brackets(after, "~")):
        raise InputError(
            "a formula can have one | outside brackets, after its terms and before the absorbed "
            "factors. There are no instruments. For 'or' of two columns, write I(a | b)."
        )
    if not after.strip():
        raise InputError("no factor follows the | of the formula. Write it as 'y ~ x | firm'.")
    if list(_outside_brackets(after, "[")):
        raise InputError(
            "slopes cannot be absorbed, as in fixest's firm[x]. Write C(firm):x among the terms."
        )
    for place in _outside_brackets(after, "^"):  # as fixest writes an interaction
        after = f"{after[:place]}:{after[place + 1 :]}"
    return f"{before} 1" if before.rstrip().endswith("~") else before, after


def _outside_brackets(text: str, sign: str) -> Iterator[int]:
    depth = 0
    for match in re.finditer(rf"[][(){{}}]|{re.escape(sign)}", text):
        if not depth and match[0] == sign:
            yield match.start()
        depth += (match[0] in "[({") - (match[0] in "])}")
