"""What every model that takes a formula does with its arguments."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from glmfast import options
from glmfast.errors import InputError, calling_frame
from glmfast.sources.opening import open_source

if TYPE_CHECKING:
    from glmfast.design.frames import Frame


def callers_names(functions: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """What a formula may use besides columns: the given names, then those of the calling code."""
    frame = calling_frame()[0]
    given = dict(options.named_objects("functions", functions))
    return ChainMap(given, dict(frame.f_locals), frame.f_globals)


def table_in_memory(data: Any) -> Frame:
    from glmfast.design.frames import Frame

    if open_source(data) is not None:
        raise InputError("this model needs a table in memory. Read the columns in use first.")
    return Frame(data)


def given_vectors(
    offset: Any = None, exposure: Any = None, freq_weights: Any = None, var_weights: Any = None
) -> dict[str, Any]:
    roles = ("offset", "exposure", "freq_weights", "var_weights")
    pairs = zip(roles, (offset, exposure, freq_weights, var_weights), strict=True)
    return {role: values for role, values in pairs if values is not None}


def with_response(formula: str, terms: str, argument: str) -> str:
    """A further formula with the first one's response, so that a dot in it leaves that out."""
    from glmfast.formulas.parsing import parse

    if parse(terms).response:
        raise InputError(
            f"the {argument} part has no response of its own. Write it as {argument}='~ x'."
        )
    left = " + ".join(atom.spelling for atom in parse(formula).response)
    return f"{left} ~ {terms.strip().removeprefix('~')}"
