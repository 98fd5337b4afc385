"""Saved fits with the further terms open whole, and answer as they did before they were saved."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.storage.version_4 import ANSWERS, TABLE, answers, path_of

EXPECTED = json.loads(ANSWERS.read_text())
# The rest come from importance sampling or from differences, whose settings no file holds.
EXACT = ("coef", "covariance", "intervals")


@cache
def load(name):
    return fp.load(path_of(name))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_answers_as_it_did(name):
    found = answers(load(name), pd.read_csv(TABLE))
    assert list(found) == list(EXPECTED[name])
    for key, values in EXPECTED[name].items():
        tolerance = 1e-8 if key in EXACT else 1e-3
        np.testing.assert_allclose(found[key], values, tolerance, tolerance, err_msg=key)


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("slopes", ["sd[dose | subject, arm = b]"]),
        ("items", ["8 'item' units", "constant(s(age))"]),
        ("survey", ["weight, with an effective", "16 clusters of psu within 4 strata", "log_size"]),
        ("visits", ["Week 0 to Week 3"]),
    ],
)
def test_it_keeps_its_terms_and_its_design(name, phrases):
    summary = load(name).summary()
    assert [phrase for phrase in phrases if phrase not in summary] == []


def test_it_keeps_its_settings():
    process = load("slopes").settings["process"]
    assert (process.by, process.rank) == ("arm", 2)
    assert load("survey").settings["link"] == fp.NegativeBinomialLink()
    assert isinstance(load("visits").settings["prior"], fp.VisitPrior)
