"""A fit on one page."""

from itertools import islice
from typing import Any

from matplotlib.figure import Figure, FigureBase

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.plot import canvas
from fpmodel.plot.checks import history, own_variables
from fpmodel.plot.coefficients import coef, in_panels
from fpmodel.plot.compared import events_of
from fpmodel.plot.estimates import components, covariance, surface, variance_shares
from fpmodel.plot.groups import probabilities
from fpmodel.plot.joint import joint_overview
from fpmodel.plot.smooths import smooth
from fpmodel.plot.units import draw_items, slopes
from fpmodel.results.answers import Answers, record_of
from fpmodel.results.joint.answers import JointAnswers
from fpmodel.results.scales import Asked
from fpmodel.results.smooths import effects

# The share of a panel's height that the key under a smooth term takes.
_SMOOTH_KEY = 0.25


def overview(
    fit: Answers | JointAnswers,
    bootstrap: Bootstrap | None = None,
    *,
    bands: bool = True,
    scale: Asked = None,
    figure: Figure | None = None,
) -> Figure:
    """The coefficient curves, constant terms and surfaces, above the components and the run.

    Between them, measurements and counts have their groups' means against the data, unless their
    likelihood has no `mean`. A censored one also has the chance of being censored.
    A smooth term is drawn against its covariate, and each random slope gets a panel. Nested units
    and groups each get their components, and the units' shares of the variance are drawn too.
    A crossed unit gets its items' curves. A fit by visit has its covariance for the components.

    A fit of several outcomes has each one's model against its data, any dropout, the correlations
    and the joint components. `overview(fit[name])` has the rest.

    Parameters
    ----------
    fit : Fit, Posterior, JointFit or JointPosterior
    bootstrap : Bootstrap, optional
        Its bands replace the fit's own, as in `coef`.
    bands : bool
        False leaves them out.
    scale : {"standardized", "link"}, optional
        Of the coefficients, as for `Fit.coef`.
    figure : Figure, optional
        An empty figure to draw on, which is resized to fit.
    """
    if isinstance(fit, JointAnswers):
        return joint_overview(fit, bands, figure)
    record = record_of(fit)
    schema, link = record.schema, record.problem.link
    has_means = not link.standardized if link.has_noise else link.defines("mean")
    design, is_nested = schema.design, len(schema.units) > 1
    units, smooths = (
        schema.units if is_nested else [None],
        [*dict.fromkeys(e.label for e in effects(record))],
    )
    of_smooths = {column for label in smooths for column in design.groups[label]}
    terms = [term for column, term in enumerate(design.terms) if column not in of_smooths]
    curves, forests = in_panels(record, terms)
    n_coef = len(curves) + len(forests)
    n_groups, n_slopes = len(design.random.group_labels) or 1, len(design.random.slopes)
    crossed = [each.name for each in design.random.crossed]
    count = n_coef + len(smooths) + len(design.functionals) + n_slopes
    n_below = len(units) * n_groups + is_nested + len(crossed) + 2 * isinstance(fit, Fit)
    rows: list[float] = [canvas.grid_shape(n_panels)[0] for n_panels in (count, n_below)]
    rows[0] *= 1 + _SMOOTH_KEY * bool(smooths)
    rows[1:1] = [1] * has_means
    size = (
        max(canvas.grid_shape(count)[1], 3) * canvas.PANEL_WIDTH,
        sum(rows) * canvas.PANEL_HEIGHT + 0.5,
    )
    figure = canvas.new_figure(*size) if figure is None else figure
    figure.set_size_inches(*size)
    figure.set_layout_engine("constrained")
    top, *middle, bottom = figure.subfigures(len(rows), 1, height_ratios=rows, squeeze=False)[:, 0]
    above = canvas.add_panels(top, count)
    if terms:
        coef(fit, bootstrap, terms=terms, bands=bands, scale=scale, ax=above[:n_coef])
    # Grades would take a panel each, and without a mean there is no outcome to expect.
    has_one_outcome = link.event_labels is None and (link.has_noise or link.defines("mean"))
    kind: Any = "outcome" if has_one_outcome else "effect"
    for panel, name in zip(above[n_coef:], smooths, strict=False):
        its_scale = None if has_one_outcome else scale
        smooth(fit, name, kind=kind, bootstrap=bootstrap, bands=bands, scale=its_scale, ax=panel)
    for panel, functional in zip(above[n_coef + len(smooths) :], design.functionals, strict=False):
        surface(fit, functional.name, scale=scale, ax=panel)
    if n_slopes:
        slopes(fit, scale=scale, ax=above[-n_slopes:])
    if has_means:
        _means(middle[0], fit, bootstrap, bands)
    below = canvas.add_panels(bottom, n_below)
    free = iter(below)
    for unit in units:
        (covariance if record.problem.is_by_visit else components)(
            fit, unit=unit, ax=list(islice(free, n_groups))
        )
    if is_nested:
        variance_shares(fit, bootstrap, bands=bands, ax=next(free))
    for name in crossed:
        draw_items(next(free), fit, name)
    if isinstance(fit, Fit):
        first = [*own_variables(fit), "coef"][0]
        history(fit, [first, "variance_share" if is_nested else "share"], ax=below[-2:])
        below[-1].set_title("Shares along the run")
    figure.suptitle(canvas.text(design.formula.whole_text), fontweight="bold", wrap=True)
    return figure


def _means(figure: FigureBase, fit: Answers, bootstrap: Bootstrap | None, bands: bool) -> None:
    """The means come first, since the chance of a rare censoring can hide their misfit."""
    events = events_of(fit._record)
    is_censored = events is not None and len(events.labels) == 1
    axes = canvas.add_panels(figure, 1 + is_censored)
    probabilities(fit, means=True, bootstrap=bootstrap, bands=bands, ax=axes[0])
    axes[0].set_title("The model against the data")
    if is_censored:
        axes[0].get_legend().remove()
        probabilities(fit, bootstrap=bootstrap, bands=bands, ax=axes[1])
