"""A fit on one page."""

from matplotlib.figure import Figure

from fpmodel.amcem.fit import Fit, record_of
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.plot import canvas
from fpmodel.plot.checks import history
from fpmodel.plot.estimates import coef, components, surface

_MAX_TERMS = 12


def overview(
    fit: Fit,
    bootstrap: Bootstrap | None = None,
    *,
    bands: bool = True,
    figure: Figure | None = None,
) -> Figure:
    """The first twelve coefficient curves and any surfaces, above the components and the run.

    Parameters
    ----------
    fit : Fit
    bootstrap : Bootstrap, optional
        Its bands replace the fit's own, as in `coef`.
    bands : bool
        False leaves them out.
    figure : Figure, optional
        An empty figure to draw on, which is resized to fit.
    """
    design = record_of(fit, "a plot").schema.design
    terms = design.terms[:_MAX_TERMS]
    count = len(terms) + len(design.functionals)
    rows = canvas.grid_shape(count)[0]
    size = 3 * canvas.PANEL_WIDTH, (rows + 1) * canvas.PANEL_HEIGHT + 0.5
    figure = canvas.new_figure(*size) if figure is None else figure
    figure.set_size_inches(*size)
    figure.set_layout_engine("constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[rows, 1], squeeze=False)[:, 0]
    above = canvas.add_panels(top, count)
    coef(fit, bootstrap, terms=terms, bands=bands, ax=above[: len(terms)])
    for panel, functional in zip(above[len(terms) :], design.functionals, strict=True):
        surface(fit, functional.name, ax=panel)
    below = canvas.add_panels(bottom, 3)
    components(fit, ax=below[0])
    history(fit, ["noise_variance", "share"], ax=below[1:])
    below[2].set_title("Shares along the run")
    cut = f" (first {len(terms)} of {len(design.terms)} terms)" * (len(terms) < len(design.terms))
    figure.suptitle(canvas.text(design.formula.text) + cut, fontweight="bold", wrap=True)
    return figure
