"""What a study reports of the user's own truth."""

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy.stats import sem

import fpmodel as fp
from tests.helpers import QUICK

TRUTH = fp.Simulation(
    coefficients={"Intercept": lambda t: 1 + t, "arm": lambda t: -t},
    kernel=lambda s, t: 0.3 * (1 + s * t),
    covariates={"arm": lambda rng, subjects: subjects["subject"] % 2},
    link=fp.NegativeBinomialLink(),
    link_parameters={"size": 3},
    n_subjects=40,
    n_times=4,
)
BRIEF = {"n_replicates": 1, "n_held_out": 0, "progress": False}


def study_and_fits(runner, cell=TRUTH, **options):
    fits = []
    scores = {"terms": lambda fit, truth: fits.append(fit) or len(truth.coef(1))}
    return fp.simulation_study(runner, cell, scores=scores, **BRIEF | options).squeeze(), fits


def test_scores_match_those_made_by_hand():
    # Log odds in 400 trials lie far below the log mean, so the bands must miss the intercept.
    runner = attrs.evolve(QUICK, link=fp.BinomialLink(trials=400), draws_megabytes=7, n_threads=2)
    cell = attrs.evolve(TRUTH, link=fp.PoissonLink(), link_parameters={})
    study, (fit,) = study_and_fits(runner, cell, times=[0.1, 0.5])
    kept = "link", "draws_megabytes", "n_threads", "n_draws"
    assert all(fit.settings[name] == getattr(runner, name) for name in kept)
    times = np.linspace(0.25, 1, 76)
    for term, true in {"Intercept": 1 + times, "arm": -times}.items():
        miss, band = fit.coef(times).sel(term=term) - true, fit.bands(times).sel(term=term)
        inside = (band.lower <= true) & (true <= band.upper)
        whole = (band.simultaneous_lower <= true) & (true <= band.simultaneous_upper)
        names = "bias", "error", "coverage", "simultaneous_coverage"
        expected = miss.mean(), (miss**2).mean(), inside.mean(), whole.all()
        np.testing.assert_allclose([study[f"{name}[{term}]"] for name in names], expected)
        np.testing.assert_allclose(study["bias"].sel(term=term), [np.nan, miss[25]])
    assert study["coverage[Intercept]"] == study["simultaneous_coverage[Intercept]"] == 0
    assert study["terms"] == 2
    assert np.isnan(
        [study[name] for name in ("effect_error", "noise_error", "held_out_loss")]
    ).all()


def test_parameters_are_scored_where_the_fit_has_them():
    runners = {"poisson": attrs.evolve(QUICK, link=fp.PoissonLink()), "true": QUICK}
    study, (_, fit) = study_and_fits(runners, formula="y ~ 1")
    size = fit.intervals().sel(parameter="size")
    np.testing.assert_allclose(study["parameter_bias[size]"], [np.nan, size.estimate - 3])
    covered = size.lower <= 3 <= size.upper
    np.testing.assert_allclose(study["parameter_coverage[size]"], [np.nan, covered])
    assert study["bias[arm]"].isnull().all()
    assert study["coverage[arm]"].isnull().all()


def test_a_fit_without_errors_has_a_bias_and_no_coverage(monkeypatch):
    monkeypatch.setattr(fp.Fit, "has_errors", False)
    cell = fp.Simulation(n_subjects=30, link=fp.OrdinalLink([0, 1, 2]), link_parameters=[0.8])
    study, (fit,) = study_and_fits(QUICK, cell)
    assert study["parameter_bias[threshold[1|2]]"] == pytest.approx(fit.thresholds[1].item() - 0.8)
    assert study["noise_error"] == pytest.approx((fit.noise_variance - 0.2) ** 2)
    assert np.isnan([study[name] for name in study if "coverage" in name]).all()


@pytest.mark.slow(strict=True)
def test_a_file_belongs_to_its_truth_and_its_scores(tmp_path):
    options = BRIEF | {"path": tmp_path / "s.nc", "times": [0.5], "n_held_out": 20}
    options |= {"formula": ["y ~ arm", "size ~ arm"], "scores": {"own": lambda fit, truth: 1}}
    first = fp.simulation_study(QUICK, TRUTH, **options)
    assert np.isfinite(first["held_out_loss"])
    xr.testing.assert_equal(fp.simulation_study(QUICK, TRUTH, **options), first)
    with pytest.raises(ValueError, match="not this study"):
        fp.simulation_study(QUICK, attrs.evolve(TRUTH, kernel=np.minimum), **options)
    with pytest.raises(ValueError, match="not this study"):
        fp.simulation_study(QUICK, TRUTH, **options | {"scores": {"own": lambda fit, truth: 2}})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scores": [len]}, "scores must look like"),
        ({"scores": {"converged": max}}, "has its own 'converged'"),
        ({"scores": {"a/b": max}}, "without a slash"),
        ({"scores": {"all": lambda fit, truth: fit.coef()}}, "'all' must give one number"),
        ({"times": [0, 12]}, "between 0 and 1"),
        ({"cells": []}, "cells must be"),
        ({"runner": fp.PoissonLink()}, "runner must be"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fp.simulation_study(**{"runner": QUICK, "cells": TRUTH} | BRIEF | options)


@pytest.mark.slow
def test_the_bootstrap_is_scored_without_x_or_noise():
    study, _ = study_and_fits(QUICK, n_bootstrap=10)
    assert np.isfinite([study["intercept_coverage"], study["null_p_value"]]).all()
    assert np.isnan([study["effect_coverage"], study["noise_covered"]]).all()


@pytest.mark.slow
def test_the_true_model_is_unbiased_and_covers():
    count = 60
    study = fp.simulation_study(QUICK, TRUTH, **BRIEF | {"n_replicates": count}).squeeze()
    assert abs(study["bias[arm]"].mean()) < 4 * sem(study["bias[arm]"])
    for name in ("coverage[arm]", "simultaneous_coverage[arm]", "parameter_coverage[size]"):
        assert study[name].mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / count)
