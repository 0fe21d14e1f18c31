"""Users' text as text: in a terminal, in Markdown and in LaTeX."""

from __future__ import annotations

import re
import unicodedata

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # A bracket or a star at the start of a row would belong to the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
# The classes keep a notebook from reading two dollar signs in a name as mathematics.
HTML_OPENING = '<div class="tex2jax_ignore mathjax_ignore" style="text-align:right">'


def printable(text: str) -> str:
    """A line break or an escape code in a user's name must not reach the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def width_of(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def padded(text: str, width: int) -> str:
    return text + " " * (width - width_of(text))


def elided(text: str, width: int) -> str:
    """Without its middle, as names mostly differ at their ends."""
    kept = min(len(text), width - 1)
    short = text
    while width_of(short) > width:
        short, kept = (
            f"{text[: kept * 2 // 5]}…{text[len(text) - kept + kept * 2 // 5 :]}",
            kept - 1,
        )
    return short


def in_latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in printable(text))


def in_markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", printable(text))
    return "".join(_ENTITIES.get(c, c) for c in text)
