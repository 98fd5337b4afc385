"""Read the files of SAS, SPSS and Stata, with their value labels and declared missing values."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fpmodel.base.warnings import warn
from fpmodel.data.reader.header import find_header, tidy

# pyreadstat's function for each extension.
READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
}


def read_statistical(
    path: Path,
    names: Sequence[str],
    ids: Collection[str],
    codes: Collection[str],
    levels: Mapping[str, Sequence[Any]],
    encoding: str | None,
) -> pd.DataFrame:
    """The columns with these `names`, or else all. `ids` and `codes` do not take their labels."""
    table, value_labels = _read(path, encoding)
    header = find_header([(1, list(table))], names or list(table))
    if header is None or not len(table):
        raise ValueError("the file has no rows")
    columns = {}
    for name, position in header.positions().items():
        column = _typed(table.iloc[:, position])
        if name in ids and column.hasnans:
            raise ValueError(
                f"row {column.isna().argmax() + 1}, column {name!r} is empty; every row needs its "
                "identifier"
            )
        if name not in (*ids, *codes):
            column = _labelled(column, value_labels.get(column.name, {}))
        if name in levels:
            for label in column[~column.isin(levels[name])].dropna().tolist()[:1]:
                listed = ", ".join(map(str, levels[name]))
                raise ValueError(f"column {name!r}: {label!r} is not one of levels= ({listed})")
        columns[name] = column
    return pd.DataFrame(columns)


def _read(path: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The table, in which pyreadstat makes declared missing values NaN, and its value labels."""
    try:
        import pyreadstat
    except ImportError:
        raise ValueError(
            "reading SAS, SPSS and Stata files needs pyreadstat: pip install 'fpmodel[readstat]'"
        ) from None
    suffix = path.suffix.lower()
    options: Any = {} if encoding is None or suffix == ".por" else {"encoding": encoding}
    try:
        table, about = getattr(pyreadstat, READERS[suffix])(str(path), **options)
        value_labels = about.variable_value_labels
        # SAS keeps its labels apart, in a catalog of formats.
        catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
        if suffix == ".sas7bdat" and (catalog := next(filter(Path.exists, catalogs), None)):
            formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            value_labels = {n: formats.get(f, {}) for n, f in about.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise ValueError(
            f"cannot read it as a {suffix} file: {error}. If its text is at fault, give encoding="
        ) from None
    return table, value_labels


def _typed(column: pd.Series) -> pd.Series:
    """These programs hold whole numbers as floats, and missing text as blanks."""
    held = pd.api.types.infer_dtype(column)
    if held in ("date", "datetime"):
        return pd.to_datetime(column)
    if held == "string":
        column = column.map(tidy, na_action="ignore")
        return column.mask(column == "")
    if held in ("floating", "integer", "mixed-integer-float", "empty"):
        column = column.astype(float)
        is_whole = (column == column.round()) & (column.abs() < 2**53)
        return column.astype("int64") if is_whole.all() else column
    return column


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """An ordered categorical, in the order of the codes, if every value has a label."""
    values = column.dropna().drop_duplicates().sort_values().tolist()
    if not (known := {value: tidy(labels[value]) for value in values if value in labels}):
        return column
    if len(known) < len(values):
        examples = ", ".join(f"{value} = {label!r}" for value, label in [*known.items()][:3])
        warn(
            f"column {column.name!r} has labels for only some of its values ({examples}), so it "
            "keeps its codes. Check that none of those stands for a missing value"
        )
        return column
    texts = list(known.values())
    # Two codes with one label are still two values.
    known = {v: text + f" ({v})" * (texts.count(text) > 1) for v, text in known.items()}
    return column.map(known).astype(pd.CategoricalDtype(list(known.values()), ordered=True))
