"""A family as JSON, and back. A link or a variance of the user's own is kept by its name."""

from collections.abc import Mapping
from typing import Any

from glmfast.errors import InputError
from glmfast.families import links
from glmfast.families.base import Family
from glmfast.families.names import FAMILIES
from glmfast.families.quasi import Quasi
from glmfast.families.variances import CustomVariance


def to_record(family: Family) -> dict[str, Any]:
    link = family.link
    record: dict[str, Any] = {"name": "quasi" if isinstance(family, Quasi) else family.name}
    if not link._compiled:
        record["own_link"] = link.name
    else:
        record["link"] = link.power if type(link) is links.Power else link.name
    if isinstance(family, Quasi):
        own = isinstance(family._variance, CustomVariance)
        record["own_variance" if own else "variance"] = family._variance_name
    elif family._shape_name is not None:
        record["shape"] = float(getattr(family, family._shape_name))
    return record


def from_record(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Family:
    def own(kind: str) -> Any:
        name = record[f"own_{kind}"]
        if name not in functions:
            raise InputError(
                f"the model has the {kind} {name!r}, and a file never holds code. Pass it: "
                f"gf.load(path, functions={{{name!r}: ...}})."
            )
        return functions[name]

    link = own("link") if "own_link" in record else record["link"]
    link = links.Power(link) if isinstance(link, int | float) else link
    if record["name"] == "quasi":
        return Quasi(link, own("variance") if "own_variance" in record else record["variance"])
    return FAMILIES[record["name"]](link, *([record["shape"]] if "shape" in record else []))
