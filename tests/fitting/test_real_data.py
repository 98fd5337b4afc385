from itertools import combinations

import arviz as az
import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import fpmodel as fp
from tests.benchmarks import field
from tests.benchmarks.accuracy import mean_scores

pytestmark = pytest.mark.slow
GROUPS = pd.DataFrame({"age": [0, 1, 0, 1], "gender": [0, 0, 1, 1]})
MONTHS = np.arange(12)
PAPER = fp.AMCEM(process=fp.LatentGaussianProcess(basis=fp.BSplineBasis(n_basis=11)))
DFRR_NOISE_VARIANCE = 0.1626


def fit_madras(runner, madras, seed):
    options = {"subject": "id", "time": "month", "seed": seed, "progress": False}
    return runner.fit("y ~ age * gender", madras, **options)


def probabilities(fit):
    return fit.predict(GROUPS, MONTHS)["population_probability"].values


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_madras_agrees_with_the_authors_package_and_between_seeds(madras, data_folder):
    theirs = pd.read_csv(data_folder / "madras_dfrr_coef.csv", index_col="month").to_numpy()
    design = np.column_stack([np.ones(4), GROUPS, GROUPS.prod(axis=1)])
    theirs = ndtr(design @ theirs.T / np.sqrt(1 + DFRR_NOISE_VARIANCE))
    fits = [fit_madras(PAPER, madras, seed) for seed in (1, 2, 3)]
    for fit in fits:
        shares = fit.fpca()["share"].values
        assert fit.converged
        assert 0.12 <= fit.noise_variance <= 0.30
        assert 0.68 <= shares[0] <= 0.78
        assert 0.19 <= shares[1] <= 0.26
        assert shares[2] >= 0.01
        assert rms(probabilities(fit) - theirs) <= 0.03
    for first, second in combinations(fits, 2):
        assert rms(probabilities(first) - probabilities(second)) <= 0.015
    assert max(float(each.max()) for each in az.rhat(fits[0].to_arviz()).values()) <= 1.05


def test_a_run_forced_to_go_on_keeps_its_answer(madras):
    usual = fit_madras(PAPER, madras, seed=1)
    # The number of iterations is what could make it drift, and more draws would only cost time.
    forced = attrs.evolve(PAPER, tolerance=1e-9, max_iter=160, stopping=fp.Settled(max_effort=2))
    with pytest.warns(fp.ConvergenceWarning):
        long = fit_madras(forced, madras, seed=1)
    assert long.history.sizes["iteration"] > 1.5 * usual.history.sizes["iteration"]
    assert rms(probabilities(long) - probabilities(usual)) <= 0.015
    assert 0.12 <= long.noise_variance <= 0.30


@pytest.mark.parametrize(
    ("formula", "link"),
    [("edema ~ trt", fp.OrdinalLink()), ("np.log(bili) ~ trt", fp.TobitLink(lower=np.log(0.8)))],
)
def test_pbcseq_converges_on_the_defaults(formula, link):
    options = {"subject": "id", "time": "day", "seed": 1, "progress": False}
    fit = fp.AMCEM(link=link).fit(formula, fp.load_pbcseq(), **options)
    assert fit.converged
    early, late = fit.coef([0, 3000]).sel(term="Intercept")
    assert late > early, "the disease progresses"


def test_the_defaults_beat_the_authors_package_on_its_own_design(data_folder):
    scores = mean_scores(data_folder / "study")
    ratio = scores.loc["fpmodel"] / scores.loc["dfrr"]
    assert ratio["held-out loss"] <= 0.72
    assert ratio[["alpha_0", "alpha_1", "correlation"]].max() <= 1


def test_the_start_alone_forecasts_each_binary_table_better_than_gpboost(data_folder):
    theirs = pd.read_csv(data_folder / "field/scores.csv", index_col="table")["gpboost"].dropna()
    cases, quick = dict(field.tables()), fp.AfterIterations(0)
    ours = pd.Series({n: field.held_out(*cases[n], stopping=quick)[0] for n in theirs.index})
    assert len(ours) == 6
    assert (ours > theirs).all(), ours - theirs
