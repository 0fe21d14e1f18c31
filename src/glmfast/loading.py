"""Opens a saved model of any kind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from glmfast import options
from glmfast.results import saving
from glmfast.results.fit import KINDS


def load(path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None) -> Any:
    """Read a model that a fit's `save` wrote. No code from the file is run.

    Parameters
    ----------
    path
        The file.
    functions
        Your own functions that the formula calls, and your own link or variance function, by name.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ x", {"y": [1, 3, 4, 8], "x": ["a", "a", "b", "b"]}, "poisson")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "model.json"))
    ...     gf.load(pathlib.Path(folder, "model.json")).predict({"x": "b"}).round(6).tolist()
    [6.0]
    """
    kinds = {name: (cls._kind, cls._distribution) for name, cls in KINDS.items()}
    parts = saving.load(path, options.named_objects("functions", functions), kinds)
    return KINDS[parts.kind.name](parts)
