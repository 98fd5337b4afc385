"""What the model expects of groups of subjects, against what was seen."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.data.arrays import Floats
from fpmodel.model.mean import mean_weights
from fpmodel.plot import canvas
from fpmodel.results.fit import Fit
from fpmodel.results.predictions import population_probability
from fpmodel.results.record import Record

_MAX_DISCRETE = 5
_MAX_DEFAULT_GROUPS = 6
_MAX_GROUPS = 28
_SUBJECTS_AT_ONCE = 500
_MARKERS = "os^Dv"


class _Comparison(NamedTuple):
    """`expected` is (group, time, panel), and `observed` is (row, panel)."""

    expected: Floats
    observed: Floats
    labels: list[str]
    limits: tuple[float, float] | None = None


def probabilities(
    fit: Fit,
    by: str | Sequence[str] | None = None,
    *,
    means: bool = False,
    ax: canvas.Panels = None,
) -> np.ndarray:
    """Population-averaged probabilities by group (lines), and the observed shares (marks).

    An ordinal outcome has a panel for each level. For a Tobit link the event is being censored.
    Where the link defines no event, or none occurred, means on the latent scale are compared.

    Parameters
    ----------
    fit : Fit
    by : str or sequence of str, optional
        Covariates of the formula; a continuous one is cut into thirds, and `[]` pools everyone.
        By default the discrete covariates, as many as make at most six groups.
    means : bool
        Compare latent means even where there is an event, as suits a lightly censored outcome.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    record = canvas.record_of(fit)
    groups = _groups(record.schema.design.covariates, by)
    times, values = record.values(None)
    events = None if means else _events(record, groups, values)
    comparison = events or _latent_means(fit, groups, values)
    axes = canvas.panels(ax, len(comparison.labels))
    panel = record.sample.panel
    x, row_x = canvas.positions(record, times), canvas.positions(record, record.sample.times)
    bins = canvas.time_bins(panel.times)
    rows = [panel.rows_of(members) for members in groups.values()]
    busiest = max(np.bincount(bins[own]).max() for own in rows)
    for column, (each, label) in enumerate(zip(axes, comparison.labels, strict=True)):
        for index, (name, own) in enumerate(zip(groups, rows, strict=True)):
            style = canvas.line_style(index)
            each.plot(x, comparison.expected[index, :, column], label=name, **style)
            shares, counts = canvas.bin_means(bins[own], comparison.observed[own, column])
            each.scatter(
                canvas.bin_means(bins[own], row_x[own])[0],
                shares,
                6 + 40 * counts / busiest,
                color=style["color"],
                marker=_MARKERS[index % len(_MARKERS)],
                alpha=0.7,
                linewidths=0,
            )
        each.set(ylabel=label, ylim=comparison.limits)
        canvas.label_time(record, each.xaxis)
    last_on_top = axes[canvas.grid_shape(len(axes))[1] - 1]
    canvas.legend(last_on_top, beside=True, title="lines: model\nmarks: observed")
    return axes


def _events(record: Record, groups: dict[str, np.ndarray], values: Floats) -> _Comparison | None:
    link, panel = record.problem.link, record.sample.panel
    events = link.events(panel.outcomes)
    if events is None or not events.any():
        return None
    events = events.reshape(panel.n_rows, -1)
    expected = np.zeros((len(groups), len(values), events.shape[1]))
    for total, members in zip(expected, groups.values(), strict=True):
        for first in range(0, len(members), _SUBJECTS_AT_ONCE):
            design = panel.design[members[first : first + _SUBJECTS_AT_ONCE]]
            chances = population_probability(
                record.problem,
                record.parameters,
                design,
                np.empty((len(design), 1, 0)),
                np.linspace(0, 1, len(values)),
            )
            if chances is None:
                return None
            total += chances.sum(axis=0).reshape(total.shape) / len(members)
    name = canvas.outcome_name(record)
    if link.event_labels is not None:
        labels = [f"P({name} = {canvas.text(level)})" for level in link.event_labels]
    else:
        coding = canvas.text(link.describe())
        labels = [f"probability for {name}" + (f"\n({coding})" if coding else "")]
    return _Comparison(expected, events, labels, (-0.03, 1.03))


def _latent_means(fit: Fit, groups: dict[str, np.ndarray], values: Floats) -> _Comparison:
    """A row that was not seen exactly counts at its expected value given the data."""
    record, panel = fit._record, fit._record.sample.panel
    designs = np.array([panel.design[members].mean(axis=0) for members in groups.values()])
    expected = mean_weights(designs, record.parameters) @ values.T
    observed, upper = record.problem.link.intervals(panel.outcomes, record.parameters.link)
    label = f"mean {canvas.latent_name(record)}"
    if (hidden := observed < upper).any():
        curves = np.sum(fit._curve_means[panel.owners()] * record.unit_values(panel.times), axis=1)
        noise = fit.residuals().sel(observation=record.sample.positions).values
        observed = np.where(hidden, curves + noise, observed)
        label += f"\n({hidden.mean():.0%} of rows imputed)"
    return _Comparison(expected[..., None], observed[:, None], [label])


def _groups(covariates: pd.DataFrame, by: str | Sequence[str] | None) -> dict[str, np.ndarray]:
    """Each group's label, and its subjects' positions."""
    names = _discrete(covariates) if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in names if name not in covariates]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(covariates)}")
    if not names:
        return {"all subjects": np.arange(len(covariates))}
    keys = pd.DataFrame({name: _labelled(covariates[name]) for name in names})
    grouped = keys.reset_index(drop=True).groupby(list(keys), observed=True)
    if grouped.ngroups > _MAX_GROUPS:
        raise ValueError(f"by={by!r} makes {grouped.ngroups} groups; at most {_MAX_GROUPS} fit")
    return {canvas.text(", ".join(key)): part.index.to_numpy() for key, part in grouped}


def _is_discrete(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MAX_DISCRETE


def _discrete(covariates: pd.DataFrame) -> list[str]:
    names: list[str] = []
    for name, column in covariates.items():
        n_groups = len(covariates[[*names, name]].drop_duplicates())
        if _is_discrete(column) and n_groups <= _MAX_DEFAULT_GROUPS:
            names.append(name)
    return names


def _labelled(column: pd.Series) -> pd.Series:
    if _is_discrete(column):
        return column.astype("category").cat.rename_categories(lambda v: f"{column.name} = {v}")
    thirds, edges = pd.qcut(column, 3, retbins=True, duplicates="drop")
    digits = next(n for n in range(3, 18) if len({f"{e:.{n}g}" for e in edges}) == len(edges))
    ends = [np.format_float_positional(e, digits, fractional=False, trim="-") for e in edges]
    return thirds.cat.rename_categories([f"{column.name} {a} to {b}" for a, b in pairwise(ends)])
