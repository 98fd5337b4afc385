"""The plain call on the schedules and outcomes that studies really have."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import fpmodel as fp
from tests.benchmarks import schedules
from tests.trials import onset, trial

FIXTURES = Path(__file__).parents[1] / "fixtures"
TREATED = pd.DataFrame({"trt": [1]})


def plain_fit(formula, table, link=None, **options):
    runner = fp.AMCEM(link=link) if link else fp.AMCEM()
    return runner.fit(formula, table, seed=1, progress=False, **options)


def holds(band, truth):
    return bool(
        ((band["simultaneous_lower"] <= truth) & (truth <= band["simultaneous_upper"])).all()
    )


def test_an_effect_stays_between_its_neighbours_in_a_long_gap():
    fit = plain_fit("z ~ trt", trial([0, 0.5, 1, 2, 4, 8, 24, 72], 200, onset), fp.TobitLink())
    band = fit.bands(np.linspace(0, 72, 289)).sel(term="trt")
    assert -1.5 - 0.4 < band["estimate"].min() < band["estimate"].max() < 0.4
    assert holds(band, onset(band["time"], 1))


def test_a_probability_halfway_through_a_year_without_visits():
    table = trial([0, 1, 2, 3, 4, 52], 300, lambda t, trt: 0.8 + onset(t, trt))
    chance = plain_fit("y ~ trt", table).predict(TREATED, 26)["population_probability"].item()
    truth = ndtr(0.8 - 1.5)
    assert abs(chance - truth) < 3 * np.sqrt(truth * (1 - truth) / 150)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_concentration_falls_between_the_last_two_samples():
    table = pd.read_csv(FIXTURES / "theoph.csv")
    fit = plain_fit("conc ~ 1", table, fp.TobitLink(), subject="Subject", time="Time")
    at_12, at_24 = (table["conc"][(table["Time"] - t).abs() < 1].mean() for t in (12, 24))
    assert at_24 < fit.coef(18).item() < at_12


def test_no_effect_before_randomisation():
    table = trial([0, 1, 7, 30, 90, 180, 365], 300, lambda t, trt: 0.8 - 1.6 * trt * (t > 0))
    band = plain_fit("z ~ trt", table, fp.TobitLink()).bands([0, 1]).sel(term="trt")
    # A difference between two arms of 150 has this standard error.
    np.testing.assert_allclose(band["estimate"], [0, -1.6], atol=3 * np.sqrt(2 / 150))
    assert band["lower"][0] < 0 < band["upper"][0]


def test_a_stray_late_row_flattens_nothing():
    table = trial(1.5 * np.arange(9), 200, lambda t, trt: np.sin(2 * np.pi * t / 12))
    table = pd.concat([table, table.head(1).assign(time=240.0)])
    with pytest.warns(fp.DataWarning, match="time 240"):
        fit = plain_fit("y ~ 1", table)
    chances = fit.predict(TREATED, [3, 9])["population_probability"].values[0]
    np.testing.assert_allclose(chances, ndtr([1, -1]), atol=3 * np.sqrt(0.84 * 0.16 / 200))


def test_the_first_drop_of_a_depression_trial():
    table = pd.read_csv(FIXTURES / "btheb.csv")
    fit = plain_fit("bdi ~ treatment", table, fp.TobitLink(), time="month")
    treated = table.query("treatment == 'BtheB'").pivot(
        index="subject", columns="month", values="bdi"
    )
    drops = treated[2] - treated[0]
    assert abs(np.diff(fit.coef([0, 2]).sel(term="Intercept")).item() - drops.mean()) < drops.sem()


@pytest.mark.slow
@pytest.mark.parametrize("n_levels", [50, 101, 200])
def test_a_long_ordinal_scale(n_levels):
    table = trial(range(6), 150, onset)
    table["score"] = np.round((n_levels - 1) * ndtr((table["z"] + 0.5) / 1.1))
    fit = plain_fit("score ~ trt", table, fp.OrdinalLink())
    assert fit.converged
    assert len(fit.thresholds) > 0.9 * n_levels
    assert np.all(np.diff(fit.thresholds) > 0)
    assert holds(fit.bands(range(6)).sel(term="trt"), onset(np.arange(6), 1) / 0.8)


def test_rare_events():
    fit = plain_fit("y ~ trt", trial(range(8), 500, lambda t, trt: -2.4 + 0.3 * trt))
    assert fit.converged
    assert fit.history.sizes["iteration"] < 100
    assert 0.56 / 3 < fit.noise_variance < 0.56 * 3


@pytest.mark.slow
@pytest.mark.parametrize("index", range(0, 216, 19))
def test_a_random_design_is_as_good_as_the_raw_means(index):
    found = schedules.score(index)
    assert found["converged"]
    assert max(found["at_visits"], found["between"]) < 2
