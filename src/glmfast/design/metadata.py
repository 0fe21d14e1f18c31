"""What pandas notes in an Arrow schema or a Parquet file: its index, and types that Arrow lacks."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from glmfast.design.storage import unpack_categorical

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class IndexName(str):
    """The name of a column that holds an index. A formula may name it, but a dot leaves it out."""


@dataclass(frozen=True)
class PandasMetadata:
    """Empty for a table that pandas did not write."""

    index_fields: tuple[str, ...] = ()
    index_range: pd.RangeIndex | None = None  # an evenly spaced index has no column
    columns: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    # pyarrow keeps the notes on a column that has been replaced. These were found to be such.
    _stale: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, schema: Any) -> PandasMetadata:
        record = getattr(schema, "pandas_metadata", None) or {}
        fields, span = [], None
        for entry in record.get("index_columns", []):
            if isinstance(entry, str):
                fields.append(entry)
            else:
                span = pd.RangeIndex(
                    entry["start"], entry["stop"], entry["step"], name=entry.get("name")
                )
        columns = {str(c.get("field_name", c.get("name"))): c for c in record.get("columns", [])}
        return cls(tuple(fields), span, columns)

    def marked(self, names: list[str]) -> list[str]:
        return [IndexName(name) if name in self.index_fields else name for name in names]

    def index_label(self, name: str) -> Any:
        label = self.columns.get(name, {}).get("name", name)
        return None if _UNNAMED_INDEX.fullmatch(str(label)) else label

    def is_categorical(self, name: str) -> bool:
        return self._entry(name, "pandas_type") == "categorical"

    def is_ordered(self, name: str) -> bool:
        return bool((self._entry(name, "metadata") or {}).get("ordered"))

    def is_text(self, name: str) -> bool:
        spelled = str(self._entry(name, "numpy_type"))
        return self._entry(name, "pandas_type") == "unicode" or spelled.startswith("str")

    def restored(self, name: str, values: Any) -> Any:
        """An Arrow column with the type that it had in pandas."""
        if self.is_categorical(name) and not self._is_stale(name, values):
            return unpack_categorical(values, self.is_ordered(name))
        spelled = str(self._entry(name, "numpy_type"))
        if spelled.startswith(("period[", "interval[")):
            # Until pandas has written or read such a column, Arrow gives its bare numbers.
            return pd.Series(pd.api.types.pandas_dtype(spelled).__from_arrow__(values))
        return values

    def _is_stale(self, name: str, values: Any) -> bool:
        """Whether there are more measurements than the categories that were noted."""
        import pyarrow as pa

        noted = (self._entry(name, "metadata") or {}).get("num_categories", math.inf)
        is_real = pa.types.is_floating(values.type)
        if is_real and name not in self._stale and len(values.unique().drop_null()) > noted:
            self._stale.add(name)
        return name in self._stale

    def _entry(self, name: str, key: str) -> Any:
        return self.columns.get(name, {}).get(key)


def is_index(name: Any) -> bool:
    return isinstance(name, IndexName) or bool(_UNNAMED_INDEX.fullmatch(str(name)))
