"""Finds the bars in the text of a formula. One outside brackets comes before absorbed factors, and
one inside makes a random term."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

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


class Bracket(NamedTuple):
    """The text of (effects | groups)."""

    effects: str
    groups: str
    is_correlated: bool  # not with ||


def mask_random(text: str) -> tuple[str, dict[str, Bracket]]:
    """The text with a plain name for each random term. A bar in a call is Python's 'or'."""
    if "|" not in text:
        return text, {}
    prefix = "_random"
    while prefix in text:
        prefix += "x"
    names: dict[Bracket, str] = {}
    pieces, done = [], 0
    for start, end in _plain_brackets(text):
        inner = text[start + 1 : end]
        if not (bars := list(_outside_brackets(inner, "|"))):
            continue
        effects, groups = inner[: bars[0]].strip(), inner[bars[-1] + 1 :].strip()
        is_sound = bars[-1] - bars[0] < 2 and effects and groups and start >= done
        if not is_sound or list(_outside_brackets(inner, "~")):
            raise InputError(
                "a random term has its effects, one | or ||, and a grouping, as in (1 + x | "
                "clinic). For 'or' of two columns, write I(a | b)."
            )
        name = names.setdefault(Bracket(effects, groups, len(bars) == 1), f"{prefix}{len(names)}_")
        pieces += [text[done:start], f" {name} "]
        done = end + 1
    return "".join(pieces) + text[done:], {name: bracket for bracket, name in names.items()}


def _plain_brackets(text: str) -> Iterator[tuple[int, int]]:
    """The ends of each pair that only groups terms, and lies in no code."""
    opened: list[int | None] = []
    for match in re.finditer(r"([\w)\]]\s*)?\(|[][){}]", text):
        if match[0][0] in ")]}" and opened and (start := opened.pop()) is not None:
            yield start, match.start()
        if match[0][-1] in "([{":
            opened.append(match.start() if match[0] == "(" and None not in opened else None)
