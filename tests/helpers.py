"""Fits that take a fraction of a second, for tests that are not about the defaults."""

import attrs

import fpmodel as fp

QUICK = fp.AMCEM(
    process=fp.LatentGaussianProcess(fp.BSplineBasis(n_basis=5)),
    constraint=fp.AdaptiveTruncation(0.03, freeze_after=3),
    n_draws=4,
    tolerance=0.1,
    n_threads=1,
)


def quick_fit(formula, table, runner=QUICK, **options):
    """`options` are arguments of `AMCEM` or of its `fit`."""
    parts = {name: options.pop(name) for name in attrs.fields_dict(fp.AMCEM) if name in options}
    options = {"seed": 1, "progress": False} | options
    return attrs.evolve(runner, **parts).fit(formula, table, **options)
