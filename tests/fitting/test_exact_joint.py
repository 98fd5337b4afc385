"""Several outcomes and dropout, against nlme, JM and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")
MEASURED = fp.GaussianLink()


def exact(folder, name, formulas, links, n_basis):
    reference = json.loads((folder / f"exact/{name}.json").read_text())
    table = pd.read_csv(folder / f"exact/{reference['table']}.csv.gz")
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis))
    runner = fp.AMCEM(link=links, process=process, prior=fp.FlatPrior(), shared_noise=False)
    fit = runner.fit(formulas, table, subject="id", time="t", seed=1, progress=False)
    assert fit.converged
    return fit, reference


def line(outcome):
    level, later = outcome.coef([0, 1]).sel(term="Intercept").values
    return level, later - level


def assert_estimates(found, reference, within=0.1):
    for name, value in found.items():
        assert abs(value - reference["estimate"][name]) < within * reference["se"][name], name


def covariance_of_line(outcome):
    to_line = np.array([[1, 0], [-1, 1]])
    return to_line @ outcome.covariance([0, 1]).values @ to_line.T


def test_two_measurements_with_correlated_lines(data_folder):
    links = {"logbili": MEASURED, "albumin": MEASURED}
    fit, reference = exact(data_folder, "c1_bivariate", ["logbili ~ 1", "albumin ~ 1"], links, 2)
    variance = reference["variance"]
    for name, k in zip(links, "ab", strict=True):
        assert_estimates(dict(zip([f"k{k}", f"k{k}:t"], line(fit[name]), strict=True)), reference)
        wanted = [variance[key.replace("x", k)] for key in ("kx:kx", "kx:kx:t", "kx:t:kx:t")]
        assert covariance_of_line(fit[name])[np.triu_indices(2)] == pytest.approx(wanted, rel=0.05)
        assert fit[name].noise_variance == pytest.approx(variance[f"noise.{k}"], rel=0.05)
        errors = fit[name].bands([0])["se"].item()
        assert errors == pytest.approx(reference["se_sandwich"][f"k{k}"], rel=0.05)
    for t in (0, 5, 10):
        across = variance["ka:kb"] + t * (variance["kb:ka:t"] + variance["ka:kb:t"])
        across += t**2 * variance["ka:t:kb:t"]
        own = np.prod([fit[name].covariance([t]).item() for name in links])
        found = fit.correlation(*links, [t])["estimate"].item()
        assert found * np.sqrt(own) == pytest.approx(across, rel=0.05)
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.5)


def test_a_measurement_and_a_yes_no(data_folder):
    links = {"logbili": MEASURED, "hepato": fp.ProbitLink()}
    formulas = [f"{name} ~ constant(t)" for name in links]
    fit, reference = exact(data_folder, "c2_normal_probit", formulas, links, 1)
    for name, k in zip(links, "ab", strict=True):
        found = fit[name].coef([0], scale="link").values.ravel()
        assert_estimates(dict(zip([f"{k}.(Intercept)", f"{k}.t"], found, strict=True)), reference)
        errors = fit[name].bands([0], scale="link")["se"].values.ravel()
        wanted = [reference["se_sandwich"][f"{k}.{term}"] for term in ("(Intercept)", "t")]
        assert errors == pytest.approx(wanted, rel=0.1)
    first = fit["logbili"].covariance([0]).item()
    second = fit["hepato"].covariance([0]).item() / fit["hepato"].noise_variance
    across = fit.correlation(*links, [0])["estimate"].item() * np.sqrt(first * second)
    assert [first, across, second] == pytest.approx([*reference["variance"].values()], rel=0.05)
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.5)


def test_dropout_at_the_visits(data_folder):
    formulas = ["y ~ constant(t:arm2 + t:arm3)", "drop ~ constant(1) + current(y)"]
    links = {"y": MEASURED, "drop": fp.ProbitLink()}
    fit, reference = exact(data_folder, "c3_dropout_probit", formulas, links, 2)
    alpha = fit["drop"].intervals().sel(parameter="current(y)")
    found = dict(zip(["(Intercept)", "t"], line(fit["y"]), strict=True))
    found |= dict(zip(["t:arm2", "t:arm3"], fit["y"].coef([0]).values[1:, 0], strict=True))
    found |= {"alpha": alpha["estimate"], "log_noise_sd": np.log(fit["y"].noise_variance) / 2}
    levels = fit["drop"].coef([0, 4, 8]).values.ravel()
    assert_estimates(found | {"drop_intercept": levels[0] + 55 * found["alpha"]}, reference)
    assert np.ptp(levels) < 1e-9
    assert alpha["se"] == pytest.approx(reference["se_sandwich"]["alpha"], rel=0.1)
    by_model = fit.with_model_errors().intervals()["se"].item()
    assert by_model == pytest.approx(reference["se"]["alpha"], rel=0.1)
    variances = covariance_of_line(fit["y"])[np.triu_indices(2)]
    assert variances == pytest.approx([*reference["variance"].values()], rel=0.05)
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.5)


@pytest.mark.slow(strict=True)
def test_a_hazard(data_folder):
    """The reference's baseline hazard is a step function, and this one's log is a line."""
    formulas = ["logbili ~ 1", "event ~ constant(trt) + current(logbili)"]
    links = {"logbili": MEASURED, "event": fp.HazardLink(time="end")}
    fit, reference = exact(data_folder, "c4_dropout_hazard", formulas, links, 2)
    alpha, terms = fit.intervals(), fit["event"].coef([5]).values.ravel()
    found = {"t": line(fit["logbili"])[1], "alpha": alpha["estimate"].item()}
    assert_estimates(found | {"log_hazard2": terms[0], "hazard_trt": terms[1]}, reference, 0.5)
    assert alpha["se"].item() == pytest.approx(reference["se_sandwich"]["alpha"], rel=0.1)
