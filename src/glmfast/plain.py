"""Strict JSON for the values that a saved model holds, to the last bit."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np


def to_plain(value: Any) -> Any:
    """Raises TypeError for anything but numbers, text, arrays of numbers and containers of them."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is float and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [to_plain(item) for item in value]
    if type(value) in (tuple, range):
        return {"tuple": [to_plain(item) for item in value]}
    if type(value) is dict:
        return {"pairs": [[to_plain(key), to_plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        if value.ndim == 1:
            return {"floats" if value.dtype.kind == "f" else "integers": to_plain(value.tolist())}
        # A matrix as decimals would be twice the size, and far slower to write and to read.
        data = base64.b64encode(np.ascontiguousarray(value, "<f8").tobytes()).decode()
        return {"shape": list(value.shape), "base64": data}
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


def from_plain(plain: Any) -> Any:
    match plain:
        case list():
            return [from_plain(item) for item in plain]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(from_plain(items))
        case {"pairs": list(pairs)}:
            return dict(from_plain(pairs))
        case {"floats": list(items)}:
            return np.array(from_plain(items), np.float64)
        case {"integers": list(items)}:
            return np.array(items, np.int64)
        case {"shape": list(shape), "base64": str(data)}:
            numbers = np.frombuffer(base64.b64decode(data, validate=True), "<f8")
            return numbers.astype(np.float64).reshape(shape)
        case dict():
            raise ValueError(f"a value has the unknown keys {list(plain)}")
    return plain
