"""A request that is too large is refused, and smaller ones do no needless work."""

import tracemalloc
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
import fpmodel.testing
from fpmodel.base import sizes
from fpmodel.cli import main
from fpmodel.fitting import sampling
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.comparisons import Means, Request
from fpmodel.results.outcomes import RowOutcomes
from tests.helpers import quick_fit

FIXTURES = Path(__file__).parent / "fixtures"
HUGE = 10**9
MOST_TIMES = np.linspace(0.2, 1, 10**5)
MANY = pd.DataFrame({"x": np.zeros(3000)})
TOO_LONG, TOO_MANY = "values, and the limit is 100,000", "entries, and the limit is 200,000,000"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.sample(tune=HUGE), "tune must be a whole number from 1 to 100,000"),
        (lambda fit: fit.sample(HUGE), "draws must be a whole number from 1 to 100,000"),
        (lambda fit: fit.sample(chains=HUGE), "chains must be a whole number from 1 to 64"),
        (lambda fit: fit.coef(np.broadcast_to(0.5, 10**7)), f"10,000,000 {TOO_LONG}"),
        (lambda fit: fit.bands(range(HUGE)), TOO_LONG),
        (lambda fit: fit.covariance(MOST_TIMES), f"other times make 10,000,000,000 {TOO_MANY}"),
        (lambda fit: fit.predict(MANY, MOST_TIMES), f"3,000 subjects by .* {TOO_MANY}"),
        (lambda fit: fit.probability_bands(MANY, MOST_TIMES[::10]), TOO_MANY),
        (lambda fit: fit.comparisons("x", values=range(HUGE)), "the limit is 1,000"),
        (lambda fit: fit.comparisons("x", values=range(1000), pairwise=True), "499,500 pairs"),
        (lambda fit: fit.means("x", MOST_TIMES, values=range(100)), TOO_MANY),
        (lambda fit: fit.to_arviz(kind="parameters", n_draws=HUGE), "from 1 to 100,000"),
        (lambda fit: fit.to_arviz(kind="parameters", times=MOST_TIMES[:-1]), "draws by 2 columns"),
        (lambda fit: fit.impute(pd.concat([MANY] * 10), 10_000), TOO_MANY),
        (lambda fit: fp.bootstrap(fit, HUGE), "from 10 to 100,000"),
        (lambda fit: fp.bootstrap(fit, n_jobs=HUGE), "n_jobs must be"),
        (lambda _: fp.Simulation(n_subjects=HUGE), TOO_MANY),
        (lambda _: fp.Simulation().covariance(MOST_TIMES), TOO_MANY),
        (lambda _: fp.simulation_study(cells=[fp.Simulation()] * 11, n_replicates=10**5), "fits"),
        (lambda _: fp.simulation_study(cells=fp.Simulation(), n_held_out=HUGE), TOO_MANY),
        (lambda _: fp.OrdinalLink(levels=range(HUGE)), TOO_LONG),
        (lambda _: fp.BSplineBasis(knots=range(HUGE)), TOO_LONG),
        (lambda _: fp.testing.check_sampler(fp.GibbsSampler(), n_chains=HUGE), "to 100,000"),
    ],
)
def test_too_large_a_request_is_refused(small_fit, call, cause, monkeypatch):
    monkeypatch.setattr(sizes, "machine_megabytes", lambda: 8000)
    with pytest.raises(ValueError, match=cause):
        call(small_fit)


def test_several_outcomes_have_the_same_limits():
    fit = fp.load(FIXTURES / "joint-format-4.nc")
    with pytest.raises(ValueError, match=TOO_LONG):
        fit.correlation("y", "z", range(HUGE))
    with pytest.raises(ValueError, match="n_draws must be"):
        fit.to_arviz(kind="parameters", n_draws=HUGE)
    with pytest.raises(ValueError, match=TOO_MANY):
        fit.staying(pd.DataFrame({"subject": [0], "time": 0, "arm": 1, "y": 1.0}), MOST_TIMES)


def test_the_most_times_are_answered(small_fit):
    assert np.isfinite(small_fit.coef(MOST_TIMES)).sum() == 2 * 10**5


def test_a_result_within_the_limit_is_refused_if_memory_is_short(small_fit, monkeypatch):
    monkeypatch.setattr(sizes, "machine_megabytes", lambda: 1000)
    with pytest.raises(ValueError, match=r"need about 3\.2 GB of the 1\.0 GB here"):
        small_fit.covariance(MOST_TIMES[::10])


def test_each_chains_process_counts_toward_the_memory(small_fit, monkeypatch):
    monkeypatch.setattr(sampling, "machine_megabytes", lambda: 3000)
    with pytest.raises(ValueError, match=r"n_jobs=8 need about 1\.6 GB"):
        small_fit.sample(10, chains=8, n_jobs=8)


@pytest.mark.parametrize("option", ["--bootstrap", "--impute", "--jobs"])
def test_the_command_line_refuses_a_count_before_it_reads_the_file(option, capsys):
    model = ["--formula", "y ~ x", "--subject", "subject", "--time", "time"]
    assert main(["fit", "absent.csv", *model, option, str(HUGE)]) == 2
    assert f"{option}: must be at most" in capsys.readouterr().err


@pytest.fixture(scope="module")
def graded_fit(small_table):
    grades = small_table["y"] + (np.arange(len(small_table)) % 3 == 0)
    table = small_table.assign(y=grades, arm=small_table["subject"] % 2)
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4))
    return quick_fit("y ~ x + arm", table, link=fp.OrdinalLink(), process=process)


def test_linearized_averages_have_the_deviations_of_the_exact_ones(graded_fit):
    record, errors = graded_fit._record, graded_fit._for_averages()
    exact = Means.read(record, Request("x", [-1, 0, 2], "arm", None, None, None, False)).population
    found, expected = (
        each.averages(record.grid([0.3, 0.8]), errors.centre)
        for each in (attrs.evolve(exact, is_linearized=True), exact)
    )
    np.testing.assert_allclose(found(errors.centre), expected(errors.centre), atol=1e-12)
    # The exact ones are differences over a step of 1e-4 standard errors.
    deviations = errors.deviations(expected)
    np.testing.assert_allclose(
        errors.deviations(found), deviations, atol=1e-4 * np.abs(deviations).max()
    )


def test_a_comparison_visits_the_subjects_fewer_times_than_it_has_coefficients(
    graded_fit, monkeypatch
):
    visits, given = [], RowOutcomes.given
    monkeypatch.setattr(RowOutcomes, "given", lambda *parts: visits.append(1) or given(*parts))
    graded_fit.comparisons("arm", [0.5])
    assert 0 < len(visits) < graded_fit._for_averages().n_axes


def test_a_curves_variance_needs_no_covariance_between_times(small_table):
    fit = quick_fit("y ~ x", small_table, link=fp.GaussianLink())
    record = fit._record
    tracemalloc.start()
    found = reported(record, [[record.parameters]], MOST_TIMES[::20])["curve_variance"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 10
    expected = np.diag(fit.covariance(MOST_TIMES[[0, 50_000]]))
    np.testing.assert_allclose(found[0, 0, [0, 2500]], expected)
