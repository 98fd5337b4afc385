import attrs
import numpy as np
import pytest

import fpmodel as fp
from tests.helpers import QUICK, quick_fit

SMOOTH = attrs.evolve(QUICK, constraint=fp.KernelShrinkage(5), n_draws=32)


@pytest.mark.slow(strict=True)
def test_scores_match_a_loop_by_hand(small_table):
    found = fp.cross_validate(SMOOTH, "y ~ x", small_table, folds=2, seed=1, progress=False).iloc[0]
    scores, errors = [], []
    for fold in (0, 1):
        held_out = small_table["subject"] % 2 == fold
        fit, new = quick_fit("y ~ x", small_table[~held_out], SMOOTH), small_table[held_out]
        scores += fit.log_likelihood(new).values.tolist()
        for time in np.unique(new["time"])[1:]:
            forecast = fit.predict(new[new["time"] < time], time)["probability"][:, 0].values
            errors += ((forecast - new.loc[new["time"] == time, "y"]) ** 2).tolist()
    # The fits differ by their random numbers, and by how the covariate is centred for the penalty.
    assert abs(found["log_likelihood"] - sum(scores)) < found["log_likelihood_se"] / 4
    assert found["log_likelihood_se"] == pytest.approx(np.std(scores, ddof=1) * 40**0.5, rel=0.1)
    assert abs(found["brier"] - np.mean(errors)) < found["brier_se"] / 4


@pytest.mark.slow(strict=True)
def test_runners_are_compared_on_the_same_folds(small_table):
    flat = attrs.evolve(QUICK, process=fp.LatentGaussianProcess(fp.PolynomialBasis(1)))
    folds = {subject: "ab"[subject % 2] for subject in range(40)}
    runners = {"flat": flat, "curves": QUICK, "again": QUICK}
    table = fp.cross_validate(runners, "y ~ x", small_table, folds=folds, seed=1, progress=False)
    assert table.loc["curves"].equals(table.loc["again"])
    assert table.loc["curves", "difference"] == 0
    assert table.loc["flat", "difference"] < -2 * table.loc["flat", "difference_se"]
    with pytest.raises(ValueError, match="no fold for subject 2"):
        fp.cross_validate(QUICK, "y ~ x", small_table, folds={0: 0, 1: 1})


def held_out_with_shrinkage(formula, table, time):
    runner = fp.AMCEM(constraint=fp.KernelShrinkage())
    options = {"subject": "id", "time": time, "seed": 1, "progress": False}
    return fp.cross_validate(runner, formula, table, **options)["log_likelihood"].item()


@pytest.mark.slow
def test_shrinkage_beats_random_slopes_on_madras(madras):
    assert held_out_with_shrinkage("y ~ age * gender", madras, "month") >= -363  # glmer: -366.3


@pytest.mark.slow
def test_shrinkage_beats_random_slopes_on_pbcseq():
    table = fp.load_pbcseq().dropna(subset="hepato").query("day <= 3650")
    assert held_out_with_shrinkage("hepato ~ trt + age", table, "day") >= -974.5  # glmer: -977.1


def test_tied_times_are_forecast():
    table = fp.Simulation(n_subjects=12, n_times=75).sample(1)
    table["time"] = np.ceil(3 * table["time"] - 1e-9)
    with pytest.warns(fp.DataWarning):
        scores = fp.cross_validate(QUICK, "y ~ 1", table, folds=2, seed=1, progress=False)
    assert 0 < scores["brier"].item() < 0.5


def test_densities_are_not_ranked_against_probabilities(small_table):
    runners = {"probit": QUICK, "gaussian": attrs.evolve(QUICK, link=fp.TobitLink())}
    with pytest.raises(ValueError, match="cannot be compared"):
        fp.cross_validate(runners, "y ~ x", small_table)


@pytest.mark.slow(strict=True)
def test_formulas_are_compared_on_the_same_folds(small_table):
    runner = fp.AMCEM(stopping=fp.AfterIterations(0))
    options = {"folds": 3, "seed": 1, "progress": False}
    both = fp.cross_validate(runner, ["y ~ 1", "y ~ x"], small_table, **options)
    alone = fp.cross_validate(runner, "y ~ x", small_table, **options)
    assert both.loc["y ~ x", "log_likelihood"] == alone["log_likelihood"].item()
    worse = both.loc[both["difference"].idxmin()]
    assert worse["difference"] == pytest.approx(-np.ptp(both["log_likelihood"]))
    assert 0 < worse["difference_se"] < worse["log_likelihood_se"]
    crossed = fp.cross_validate({"a": runner}, {"x": "y ~ x"}, small_table, **options)
    assert crossed.index.tolist() == [("a", "x")]


@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
@pytest.mark.parametrize(
    ("other", "message"), [("I(1 - y) ~ x", "different outcomes"), ("y ~ w", "use different rows")]
)
def test_formulas_of_other_numbers_are_not_compared(small_table, other, message):
    table = small_table.assign(w=small_table["subject"].where(small_table["subject"] > 2))
    with pytest.raises(ValueError, match=message):
        fp.cross_validate(fp.AMCEM(), {"a": "y ~ x", "b": other}, table)
