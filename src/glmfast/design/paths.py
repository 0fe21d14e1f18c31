"""What to say when the data are the path of a file that is not Parquet."""

from __future__ import annotations

from glmfast.errors import InputError

_READERS = {
    **dict.fromkeys([".csv", ".txt", ".dat"], "read_csv"),
    **dict.fromkeys([".tsv", ".tab"], "read_table"),
    **dict.fromkeys([".xls", ".xlsx", ".ods"], "read_excel"),
    **dict.fromkeys([".feather", ".arrow"], "read_feather"),
    **dict.fromkeys([".sas7bdat", ".xpt"], "read_sas"),
    ".json": "read_json",
    ".dta": "read_stata",
    ".orc": "read_orc",
    ".sav": "read_spss",
}


def has_other_format(path: str) -> bool:
    return _reader(path) is not None


def not_a_table(path: str) -> InputError:
    return InputError(
        f"the data must be a table, not the path {path!r}. Read it first, for example with "
        f"pandas.{_reader(path) or 'read_csv'}({path!r}). Only Parquet is read from a path."
    )


def _reader(path: str) -> str | None:
    name = path.lower()
    for compression in (".gz", ".bz2", ".xz", ".zip", ".zst"):
        name = name.removesuffix(compression)
    return next((reader for ending, reader in _READERS.items() if name.endswith(ending)), None)
