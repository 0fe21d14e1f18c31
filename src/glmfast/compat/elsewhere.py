"""What to say of the names that only statsmodels has."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any

_PACKAGE = "glmfast.compat"


def _advice(module: str, name: str) -> str:
    return (
        f"glmfast.compat has only GLM, Logit, Probit, Poisson and NegativeBinomial, with what they "
        f"need. Keep importing {name} from statsmodels{module.removeprefix(_PACKAGE)}."
    )


def refusing(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for that module."""

    def look_up(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # Python drops the message of an AttributeError in `from module import name`.
        caller = sys._getframe(1)
        is_import = caller.f_code.co_code[caller.f_lasti] == _import_from()
        if hasattr(sys.modules[module], "__path__") and _has_module(f"{module}.{name}"):
            return import_module(f"{module}.{name}")
        raise (ImportError if is_import else AttributeError)(_advice(module, name))

    return look_up


def _import_from() -> int:
    from opcode import opmap

    return opmap["IMPORT_FROM"]


def _has_module(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except ModuleNotFoundError:
        return False


class _Refuser:
    """The last of the finders, so it is asked only for modules that do not exist."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(f"{_PACKAGE}."):
            raise ModuleNotFoundError(_advice(*name.rsplit(".", 1)), name=name)
        return None


sys.meta_path.append(_Refuser)
