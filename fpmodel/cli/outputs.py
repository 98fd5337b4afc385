"""Write a command's files together or not at all, and its CSV safely for a spreadsheet."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import Any

import pandas as pd

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.model.likelihoods import Likelihood, ZeroInflated
from fpmodel.results.answers import record_of
from fpmodel.results.comparisons import quantity_name
from fpmodel.results.scales import Asked
from fpmodel.storage.files import check_writable, real_path, write_together

_FORMULA_SIGNS = ("=", "+", "-", "@")


def check_outputs(paths: Sequence[Path], *, force: bool, source: Path | None = None) -> None:
    """Refuse files that cannot or must not be written, before the work is done."""
    for path in paths:
        check_writable(path)
        if source and source.exists() and path.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input file; choose another --out")
        if not os.access(real_path(path).parent, os.W_OK):
            raise ValueError(f"cannot write {path}: the folder is read-only")
    if not force and (taken := [path for path in paths if os.path.lexists(path)]):
        raise ValueError(f"{taken[0]} exists; choose another --out, or replace it with --force")


def write_all(writers: Mapping[Path, Callable[[Path], None]]) -> str:
    """Put the files in place once all have been written, and say so."""
    write_together(writers)
    return f"Wrote {', '.join(map(str, writers))}"


def write_figure(fit: Fit, bootstrap: Bootstrap | None, path: Path, scale: Asked = None) -> None:
    # Imported late, so that the other commands and --help start without matplotlib.
    from matplotlib.figure import Figure

    from fpmodel.plot import overview

    overview(fit, bootstrap, scale=scale, figure=Figure()).savefig(path, dpi=130)


def write_comparisons(
    fit: Fit, bootstrap: Bootstrap | None, asked: dict[str, Any], n_panels: int, path: Path
) -> None:
    from matplotlib.figure import Figure

    from fpmodel.plot import canvas, comparisons

    axes = canvas.panels(None, n_panels, lambda *size: Figure(size, layout="constrained"))
    comparisons(fit, bootstrap=bootstrap, ax=axes, **asked)[0].figure.savefig(path, dpi=130)


def describe_comparisons(fit: Fit, bootstrap: Bootstrap | None, asked: dict[str, Any]) -> str:
    """The comparisons' means over the whole domain, as text."""
    record = record_of(fit, "a comparison")
    schema, errors = record.schema, bootstrap or fit
    means = errors.comparisons(over=schema.axis.ends, **asked)
    table = means[["estimate", "lower", "upper", "p_value"]].to_dataframe(means["estimate"].dims)
    link = record.problem.link
    is_rate = means.kind == "ratio" and link.is_positive and not _is_amount(link)
    or_higher = " at each level or above" * ("cumulative" in asked)
    return (
        f"Comparison by {means.variable}: {means.kind.replace('_', ' ')} in the "
        f"{quantity_name(record)}{' (the rate ratio)' * is_rate}{or_higher}, with 95% limits,\n"
        f"averaged over the subjects and over {schema.time} {schema.axis}\n"
        + table.reset_index().to_string(index=False, float_format="{:.4g}".format)
    )


def _is_amount(link: Likelihood) -> bool:
    return (link.link if isinstance(link, ZeroInflated) else link).is_continuous


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 with a byte-order mark, without which Excel garbles accents.

    Text and column names that a spreadsheet would run as a formula get a leading apostrophe.
    Numbers are left as they are.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. Its index is written as leading columns, unless it is unnamed row numbers.
    path : path-like
        File to create or replace.
    """
    only_row_numbers = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    table = frame.reset_index(drop=only_row_numbers, allow_duplicates=True)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufM":
            cells = [_as_text(cell) for cell in table.iloc[:, position]]
            table.isetitem(position, pd.Series(cells, dtype=object))
    table = table.rename(columns=_as_text)
    # With both characters in the terminator, a cell that holds either one is quoted.
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _as_text(cell: object) -> object:
    if isinstance(cell, Number):
        return cell
    text = str(cell)
    # Some spreadsheets trim a cell before they look for a formula.
    if text.startswith(("\t", "\r")) or text.lstrip().startswith(_FORMULA_SIGNS):
        return "'" + text
    return cell
