"""Fits whose constraint held the prior's settings answer as they did, and keep their meaning."""

import json
import lzma
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.helpers import quick_fit

FOLDER = Path(__file__).parent / "version_3"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
TABLE = pd.read_csv(FOLDER / "table.csv")


class Subclass(fp.AdaptiveTruncation):
    pass


@pytest.fixture
def load(tmp_path):
    def load(name):
        path = tmp_path / "fit.nc"
        path.write_bytes(lzma.decompress((FOLDER / f"{name}.nc.xz").read_bytes()))
        components = [Subclass()] * (name == "subclass")
        # Saved again, so that what the migration gave is shown to last.
        fp.load(path, components=components).save(path)
        return fp.load(path, components=components)

    return load


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("name", ANSWERS)
def test_a_saved_fit_answers_as_it_did(load, name):
    fit, answers = load(name), ANSWERS[name]
    np.testing.assert_allclose(fit.coef([1, 3]), answers["coef"], atol=1e-10)
    np.testing.assert_allclose(fit.bands([1, 3])["se"], answers["se"], rtol=1e-3)
    forecast = fit.predict(TABLE.head(8), [1, 3])["probability"]
    np.testing.assert_allclose(forecast, answers["probability"], atol=1e-4)
    assert fit.log_posterior() == pytest.approx(answers["log_posterior"], abs=1e-3)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("name", "constraint", "prior", "stopping"),
    [
        ("default", None, None, fp.Settled()),
        ("strength", None, fp.SmoothPrior(3, coef_penalty=2), fp.Settled(20, 8)),
        ("bounded", fp.AdaptiveTruncation(0.1, 2), fp.SmoothPrior(4), fp.Settled()),
        ("published", fp.AMCEM.as_published().constraint, None, fp.AfterIterations(3)),
        ("subclass", Subclass(0.1, 1), fp.FlatPrior(), fp.Settled()),
    ],
)
def test_its_settings_mean_what_they_meant(load, name, constraint, prior, stopping):
    runner = fp.AMCEM(**load(name).settings)
    assert (runner.constraint, runner.prior, runner.stopping) == (constraint, prior, stopping)


@pytest.mark.parametrize("name", ["default", "unstarted"])
def test_a_run_goes_on_from_an_old_default_fit_to_its_maximum(load, name):
    old = load(name)
    runner = attrs.evolve(fp.AMCEM(**old.settings), max_iter=500, stopping=fp.Settled())
    fit = quick_fit("y ~ x", TABLE, runner, start=fp.StartAt(old))
    assert fit.converged
    assert not [column for column in fit.history if column.startswith("constraint_")]
    assert (abs(fit.coef() - old.coef()) < fit.bands()["se"] / 2).all()
