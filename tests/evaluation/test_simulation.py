import attrs
import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import fpmodel as fp
from fpmodel.evaluation import trial
from tests.helpers import QUICK

CELLS = [fp.Simulation(n_subjects=30, n_times=6, design=each) for each in ("regular", "irregular")]


def test_the_designs():
    tables = {
        design: fp.Simulation(design=design, n_subjects=4000).sample(1)
        for design in ("truncated", "missing", "irregular")
    }
    for table in tables.values():
        counts = table.groupby("subject").size()
        assert abs(counts.mean() - 11.003) < 4 * counts.sem()
    truncated = tables["truncated"].groupby("subject")["time"]
    np.testing.assert_allclose(truncated.max(), truncated.size() / 12)
    assert tables["missing"].groupby("subject")["time"].min().max() > 1 / 12
    assert tables["irregular"]["time"].is_unique


def test_samples_follow_the_stated_truth():
    cell = fp.Simulation(n_subjects=20_000, n_times=4, decay=0.5, link=fp.TobitLink())
    times = np.array([0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(cell.coef(times), [-np.cos(2 * np.pi * times), 1 - 2 * times])
    assert cell.covariance(0).item() == pytest.approx(2 * 1.5 * (1 + 0.5**2))
    table = cell.sample(1)
    mean = cell.coef(times).values
    rest = table["y"].values.reshape(-1, 4) - mean[0] - table["x"].values.reshape(-1, 4) * mean[1]
    products = rest[:, :, None] * rest[:, None]
    error = products.mean(axis=0) - cell.covariance(times) - 0.2 * np.eye(4)
    assert np.all(np.abs(error) < 4 * products.std(axis=0) / np.sqrt(20_000))


def test_binary_samples_have_the_stated_probabilities():
    cell = fp.Simulation(n_subjects=20_000, n_times=4, noise_variance=0.8, effect="none")
    shares = cell.sample(1).groupby("time")["y"].agg(["mean", "sem"])
    expected = ndtr(cell.coef(shares.index)[0].values / np.sqrt(1.8))
    assert np.all(np.abs(shares["mean"] - expected) < 4 * shares["sem"])


def test_ordinal_cells_need_their_thresholds():
    with pytest.raises(ValueError, match="1 increasing thresholds"):
        fp.Simulation(link=fp.OrdinalLink(levels=[1, 2, 3]))


@pytest.mark.slow
def test_a_study_goes_on_from_its_file(tmp_path, monkeypatch):
    options = {"path": tmp_path / "study.nc", "n_held_out": 200, "progress": False}
    first = fp.simulation_study(QUICK, CELLS, n_replicates=1, **options)
    trials, run = [], trial.run_trial
    monkeypatch.setattr(trial, "run_trial", lambda *task: trials.append(task) or run(*task))
    resumed = fp.simulation_study(QUICK, CELLS, n_replicates=2, **options)
    assert len(trials) == 2
    xr.testing.assert_equal(resumed.isel(replicate=[0]), first)
    xr.testing.assert_equal(
        resumed, fp.simulation_study(QUICK, CELLS, n_replicates=2, n_held_out=200, progress=False)
    )
    assert resumed["held_out_loss"].min() > 0
    with pytest.raises(ValueError, match="not this study"):
        fp.simulation_study(QUICK, CELLS, seed=5, **options)


def errors_under(links, cell):
    runners = {
        name: attrs.evolve(QUICK, link=link, stopping=fp.AfterIterations(0))
        for name, link in links.items()
    }
    scores = fp.simulation_study(runners, [cell], n_replicates=1, n_held_out=0, progress=False)
    return scores.squeeze()["effect_error"].to_series()


@pytest.mark.slow(strict=True)
def test_a_study_keeps_each_runners_link():
    # With its levels reversed, a link fits the mirror image of the true curves.
    links = {"probit": fp.ProbitLink(), "logit": fp.LogitLink(), "mirror": fp.ProbitLink([1, 0])}
    errors = errors_under(links, fp.Simulation(n_subjects=200, n_times=6))
    assert errors["logit"] != errors["probit"]
    assert errors["mirror"] > 3 * max(errors["probit"], errors["logit"])


def test_only_the_default_link_gives_way_to_a_cells():
    student = fp.TobitLink(noise=fp.StudentNoise())
    links = {"default": QUICK.link, "the cell's": fp.TobitLink(), "student": student}
    errors = errors_under(links, fp.Simulation(n_subjects=30, n_times=6, link=fp.TobitLink()))
    assert errors["default"] == errors["the cell's"] != errors["student"]
