"""Cheap fits to draw, and a check of what was drawn."""

import numpy as np

import fpmodel as fp
from tests.helpers import quick_fit


def start_only(formula, table, **options):
    return quick_fit(formula, table, stopping=fp.AfterIterations(0), **options)


def assert_band(area, bands):
    drawn = area.get_paths()[0].vertices[:, 1]
    ends = np.ravel([bands["lower"], bands["upper"]])
    assert np.abs(drawn[:, None] - ends).min(axis=1).max() < 1e-5
    assert np.abs(drawn[:, None] - ends).min(axis=0).max() < 1e-5
