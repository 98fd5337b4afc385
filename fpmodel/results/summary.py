"""A fit in words and a small table."""

from html import escape

import numpy as np
import pandas as pd

from fpmodel.data.timeaxis import show
from fpmodel.results.check.wording import describe_check
from fpmodel.results.curves import coef_curves
from fpmodel.results.record import Record

_N_TIMES = 6
# A long gap between visits takes up this share of the domain, so there are at most four. It is also
# so many times the usual gap, which leaves out an even grid of few visits.
_GAP_SHARE, _GAP_RATIO = 0.2, 3


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(record: Record) -> Summary:
    facts, table = _facts(record), _coefficients(record)
    scale = "standardized" if record.problem.link.standardized else "in the outcome's units"
    caption = f"Coefficient curves ({scale}), by {record.schema.time}"
    width = max(map(len, facts))
    lines = [f"{name:<{width}}  {value}" for name, value in facts.items()]
    number = "{:.3f}" if 0.1 < np.abs(table.to_numpy()).max() < 1e5 else "{:.3g}"
    small = np.abs(table).max(axis=1) < 0.01
    table = table.map(number.format).mask(small, table.map("{:.2e}".format), axis=0)
    summary = Summary("\n".join([*lines, "", caption, table.to_string()]))
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    summary._html = f"<table>{rows}</table><p>{escape(caption)}</p>{table.to_html()}"
    return summary


def describe_draws(record: Record) -> str:
    """What was kept, and what the memory budget dropped."""
    if not record.draws.data_vars:
        return "none (saved with draws=False)"
    sizes, settings = record.draws.sizes, record.settings
    n_subjects = record.sample.panel.n_subjects
    text = (
        f"{sizes['chain']} chains; {sizes['draw']} draws each at every iteration, "
        f"{record.final.n_draws} at the last"
    )
    dropped = [f"{sizes['draw']} of {settings['n_draws']} draws"] * (
        sizes["draw"] < settings["n_draws"]
    )
    dropped += [f"{sizes['subject']:,} of {n_subjects:,} subjects"] * (
        sizes["subject"] < n_subjects
    )
    if dropped:
        text += f" (thinned to {' and '.join(dropped)} to fit {settings['draws_megabytes']:g} MB)"
    return text


def _facts(record: Record) -> dict[str, str]:
    schema, sample, settings = record.schema, record.sample, record.settings
    link, parameters = record.problem.link, record.parameters
    eigenvalues = record.problem.process.components(parameters, link.standardized).eigenvalues
    dropped = f" ({sample.n_dropped:,} more dropped for missing values)" * (sample.n_dropped > 0)
    facts = {
        "Formula": schema.design.formula.text,
        "Data": f"{sample.panel.n_subjects:,} subjects, {sample.panel.n_rows:,} rows{dropped}, "
        f"{schema.time} {schema.axis}",
        "Link": ": ".join(filter(None, [type(link).__name__, link.describe()])),
        "Basis": repr(settings["process"].basis),
        "Smoothing": repr(settings["constraint"]),
        "Algorithm": f"{settings['sampler']!r}, {settings['mstep']!r}, seed {record.seed}",
        "Run": record.status,
        "Check": describe_check(record),
        "Draws kept": describe_draws(record),
        "Noise variance": f"{parameters.noise_variance:.4g}",
        "Component shares": ", ".join(f"{s:.1%}" for s in eigenvalues[:4] / eigenvalues.sum()),
    }
    if not link.standardized:
        n_censored = np.less(*link.intervals(sample.panel.outcomes, parameters.link)).sum()
        facts["Link"] += f" ({n_censored:,} rows)" * bool(n_censored)
    if "thresholds" in record.history:
        last = record.history["thresholds"][-1].to_series()
        facts["Thresholds"] = ", ".join(f"{name} at {value:.3f}" for name, value in last.items())
    return facts


def _times(record: Record) -> np.ndarray:
    """Times that follow the visits, and one inside each long gap, where no data hold the curves."""
    axis, visits = record.schema.axis, np.sort(pd.unique(record.sample.times))
    unit, steps = axis.to_unit(visits), np.linspace(0, 1, _N_TIMES)
    if len(visits) > 4 * _N_TIMES:
        known = np.union1d(unit, [0, 1])
        places = np.interp(steps, record.problem.process.basis.read_clock(known), known)
        times = axis.ends[0] + (axis.ends[1] - axis.ends[0]) * places
        times[[0, -1]] = axis.ends
    else:
        times = visits[np.unique((steps * (len(visits) - 1)).round().astype(int))]
    gaps = np.diff(unit)
    usual = np.quantile(gaps, 0.5, method="lower")
    is_long = (gaps > _GAP_SHARE) & (gaps > _GAP_RATIO * usual)
    for low, high in zip(visits[:-1][is_long], visits[1:][is_long], strict=True):
        quarter = (high - low) / 4
        if not np.any((times > low + quarter) & (times < high - quarter)):
            times = np.union1d(times, [low + 2 * quarter])
    return times


def _coefficients(record: Record) -> pd.DataFrame:
    times = _times(record)
    design = record.schema.design
    values = coef_curves(design, record.problem, record.parameters, record.times(times)[1])
    return pd.DataFrame(values, design.terms, _headings(times))


def _headings(times: np.ndarray) -> list[str]:
    """The coarsest spelling that tells the times apart."""
    options = [[show(time) for time in times]]
    if times.dtype.kind == "f":
        options.insert(0, [f"{time:.4g}" if abs(time) < 1e4 else f"{time:.0f}" for time in times])
    elif times.dtype.kind in "mM":
        units = (times.astype(f"{times.dtype.kind}8[{unit}]") for unit in ("D", "s"))
        options = [[show(time) for time in rounded] for rounded in units] + options
    return next((names for names in options if len(set(names)) == len(names)), options[-1])
