"""A fit on one page."""

from matplotlib.figure import Figure

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.fitting.fit import Fit
from fpmodel.plot import canvas
from fpmodel.plot.checks import history
from fpmodel.plot.estimates import coef, components, surface, variance_shares
from fpmodel.results.answers import Answers, record_of

_MAX_TERMS = 12


def overview(
    fit: Answers,
    bootstrap: Bootstrap | None = None,
    *,
    bands: bool = True,
    figure: Figure | None = None,
) -> Figure:
    """The first twelve coefficient curves and any surfaces, above the components and the run.

    Nested units each get their components, and their shares of the variance are drawn too.

    Parameters
    ----------
    fit : Fit or Posterior
    bootstrap : Bootstrap, optional
        Its bands replace the fit's own, as in `coef`.
    bands : bool
        False leaves them out.
    figure : Figure, optional
        An empty figure to draw on, which is resized to fit.
    """
    schema = record_of(fit).schema
    design, is_nested = schema.design, len(schema.units) > 1
    terms, units = design.terms[:_MAX_TERMS], schema.units if is_nested else [None]
    count = len(terms) + len(design.functionals)
    n_below = len(units) + is_nested + 2 * isinstance(fit, Fit)
    rows = [canvas.grid_shape(n_panels)[0] for n_panels in (count, n_below)]
    size = 3 * canvas.PANEL_WIDTH, sum(rows) * canvas.PANEL_HEIGHT + 0.5
    figure = canvas.new_figure(*size) if figure is None else figure
    figure.set_size_inches(*size)
    figure.set_layout_engine("constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=rows, squeeze=False)[:, 0]
    above = canvas.add_panels(top, count)
    coef(fit, bootstrap, terms=terms, bands=bands, ax=above[: len(terms)])
    for panel, functional in zip(above[len(terms) :], design.functionals, strict=True):
        surface(fit, functional.name, ax=panel)
    below = canvas.add_panels(bottom, n_below)
    for panel, unit in zip(below, units, strict=False):
        components(fit, unit=unit, ax=panel)
    if is_nested:
        variance_shares(fit, bootstrap, bands=bands, ax=below[len(units)])
    if isinstance(fit, Fit):
        history(fit, ["noise_variance", "variance_share" if is_nested else "share"], ax=below[-2:])
        below[-1].set_title("Shares along the run")
    cut = f" (first {len(terms)} of {len(design.terms)} terms)" * (len(terms) < len(design.terms))
    figure.suptitle(canvas.text(design.formula.text) + cut, fontweight="bold", wrap=True)
    return figure
