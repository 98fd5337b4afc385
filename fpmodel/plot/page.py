"""A fit on one page."""

from matplotlib.figure import Figure

from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.checks import history
from fpmodel.plot.estimates import coef, components
from fpmodel.results.fit import Fit

_MAX_TERMS = 12


def overview(
    fit: Fit, bootstrap: Bootstrap | None = None, *, figure: Figure | None = None
) -> Figure:
    """The first twelve coefficient curves, above the components and the run's convergence.

    Parameters
    ----------
    fit : Fit
    bootstrap : Bootstrap, optional
        Adds bands, as in `coef`.
    figure : Figure, optional
        An empty figure to draw on, which is resized to fit.
    """
    design = canvas.record_of(fit).schema.design
    terms = design.terms[:_MAX_TERMS]
    rows = canvas.grid_shape(len(terms))[0]
    size = 3 * canvas.PANEL_WIDTH, (rows + 1) * canvas.PANEL_HEIGHT + 0.5
    figure = canvas.new_figure(*size) if figure is None else figure
    figure.set_size_inches(*size)
    figure.set_layout_engine("constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[rows, 1], squeeze=False)[:, 0]
    coef(fit, bootstrap, terms=terms, ax=canvas.add_panels(top, len(terms)))
    below = canvas.add_panels(bottom, 3)
    components(fit, ax=below[0])
    history(fit, ["noise_variance", "share"], ax=below[1:])
    below[2].set_title("Shares along the run")
    cut = f" (first {len(terms)} of {len(design.terms)} terms)" * (len(terms) < len(design.terms))
    figure.suptitle(canvas.text(design.formula.text) + cut, fontweight="bold", wrap=True)
    return figure
