"""Fits with a random slope, which no formula can name yet."""

from collections import deque

import attrs

from fpmodel.fitting.wiring import resolve, run


def fit_with(runner, formula, table, slope):
    """The table has the columns `id` and `t`, and `slope` names another."""
    table = table.sort_values(["id", "t"])
    schema, cohort, runner = resolve(runner, formula, table, "id", "t", None)
    layout = attrs.evolve(cohort.panel.layout, slope_levels=(0,))
    panel = attrs.evolve(cohort.panel, slope_design=table[[slope]].to_numpy(float), layout=layout)
    iterations = run(runner, schema, attrs.evolve(cohort, panel=panel), seed=1)
    return deque(iterations, maxlen=1)[0].fit()
