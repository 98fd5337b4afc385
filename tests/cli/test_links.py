"""`fpmodel fit` for counts and amounts, and with formulas for a likelihood's parameters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.cli import main
from fpmodel.cli.program import _line

FIT = ["fit", "counts.csv", "--subject", "subject", "--time", "time", "--n-basis", "4"]
ARM = ["--formula", "y ~ arm"]


@pytest.fixture(autouse=True)
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = fp.Simulation(
        coefficients={"Intercept": 0.5, "arm": -0.7},
        kernel=lambda s, t: 0.3 * (1 + s * t),
        covariates={"arm": lambda rng, subjects: subjects["subject"] % 2},
        row_columns={"weeks": lambda rng, rows: rng.integers(1, 9, len(rows))},
        offset="log(weeks)",
        link=fp.NegativeBinomialLink(),
        n_subjects=40,
        n_times=4,
    )
    table = truth.sample(1)
    table.assign(n=table["y"] + table["weeks"]).to_csv("counts.csv", index=False)


@pytest.fixture
def no_figures(monkeypatch):
    for name in ("write_figure", "write_comparisons"):
        monkeypatch.setattr(
            f"fpmodel.cli.fit.{name}", lambda *given, **_: given[-1].write_text(".")
        )


@pytest.mark.slow(strict=True)
def test_counts_give_what_python_does(no_figures, capsys):
    formulas = ["y ~ arm + offset(log(weeks))", "size ~ arm"]
    model = [*(f"--formula={each}" for each in formulas), "--link", "negative-binomial"]
    assert main([*FIT, *model, "--compare", "arm", "--kind", "ratio"]) == 0
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4))
    runner = fp.AMCEM(process=process, link=fp.NegativeBinomialLink())
    fit = runner.fit(formulas, pd.read_csv("counts.csv"), seed=1, progress=False)
    written = pd.read_csv("counts-fit-parameters.csv", index_col="parameter")
    assert list(written.index) == ["size", "log_size[Intercept]", "log_size[arm]"]
    np.testing.assert_allclose(written, fit.intervals().to_dataframe().iloc[:3][list(written)])
    out, ratio = capsys.readouterr().out, fit.comparisons("arm", kind="ratio", over=(0.25, 1))
    assert "per unit of weeks (the rate ratio)" in out
    assert f"1 / 0 {ratio['estimate'].item():.4g} " in " ".join(out.split())


@pytest.mark.slow(strict=True)
def test_successes_have_odds(no_figures, capsys):
    model = [*ARM, "--link", "binomial", "--trials", "n"]
    assert main([*FIT, *model, "--compare", "arm", "--kind", "odds_ratio"]) == 0
    assert "odds ratio in the probability of y" in capsys.readouterr().out
    assert not Path("counts-fit-parameters.csv").exists()


@pytest.mark.slow(strict=True)
def test_parameters_of_a_fit_without_errors(no_figures, monkeypatch):
    monkeypatch.setattr(fp.Fit, "has_errors", False)
    assert main([*FIT, *ARM, "--link", "gamma", "--zero-inflated"]) == 0
    written = pd.read_csv("counts-fit-parameters.csv", index_col="parameter")
    assert list(written) == ["estimate"]
    # The zeros of a continuous outcome are Bernoulli, so the estimate is near their share.
    is_zero = pd.read_csv("counts.csv")["y"] == 0
    assert abs(written.loc["zero", "estimate"] - is_zero.mean()) < is_zero.sem() / 2


@pytest.mark.parametrize(
    ("options", "link"),
    [
        ("gaussian --noise student", fp.GaussianLink(noise=fp.StudentNoise())),
        ("poisson", fp.PoissonLink()),
        ("gamma", fp.GammaLink()),
        ("binomial --trials 7", fp.BinomialLink(7)),
        ("negative-binomial --zero-inflated", fp.ZeroInflated(fp.NegativeBinomialLink())),
    ],
)
def test_options_choose_the_link(options, link, monkeypatch):
    def fit(runner, *_, **__):
        assert runner.link == link
        raise KeyboardInterrupt

    monkeypatch.setattr(fp.AMCEM, "fit", fit)
    assert main([*FIT, *ARM, "--link", *options.split()]) == 130


@pytest.mark.parametrize(
    ("formulas", "options", "cause"),
    [
        (["y ~ arm"], "probit", "poisson for counts"),
        (["y ~ arm"], "binomial", "needs --trials"),
        (["y ~ arm"], "binomial --trials 2.5", "whole number"),
        (["y ~ arm"], "binomial --trials weeks", "more successes than 'weeks'"),
        (["y ~ arm"], "poisson --trials n", "--trials does not go with --link poisson; try binom"),
        (["y ~ arm"], "poisson --noise student", "try ordinal or gaussian or tobit"),
        (["y ~ arm"], "gaussian --zero-inflated", "--zero-inflated does not go with"),
        (["y ~ arm"], "gamma", "use --link gamma --zero-inflated"),
        (["y ~ arm"], "poisson --compare arm --kind odds_ratio", "no odds"),
        (["y ~ arm"], "poisson --constraint truncation", "--constraint truncation bounds"),
        (["n ~ arm"], "poisson --zero-inflated", "use --link poisson alone"),
        (["y / n ~ arm"], "poisson", "to --link binomial --trials COLUMN"),
        (["y ~ offset(log(days))"], "poisson", "no column 'days'"),
        (["y ~ offset(log(arm))"], "poisson", "exposure must be positive"),
        (["y > 1 ~ offset(n)"], "logit", "Use --link binomial --trials 1"),
        (["y ~ arm; size ~ arm"], "negative-binomial", "its own --formula"),
        (["y ~ arm", "size ~ arm"], "poisson", "no parameter of --link poisson"),
        (["y ~ arm", "size ~ arm"], "poisson --zero-inflated", "The first --formula is"),
        (["y ~ arm", "size ~ site"], "negative-binomial", "no column 'site'"),
    ],
)
def test_errors_speak_of_options(formulas, options, cause, capsys):
    model = [*(f"--formula={each}" for each in formulas), "--link", *options.split()]
    assert main([*FIT, *model]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert "Link" not in line
    assert [path.name for path in Path().iterdir()] == ["counts.csv"]


@pytest.mark.parametrize(
    ("advice", "options"),
    [
        (
            f"link=ZeroInflated({fp.BinomialLink('n')!r})",
            "--link binomial --trials 'n' --zero-inflated",
        ),
        (f"link={fp.ZeroInflated(fp.PoissonLink())!r}", "--link poisson --zero-inflated"),
        ("TobitLink(lower=-1, upper=2)", "--link tobit --lower=-1 --upper 2"),
        ('the formulas ["y ~ a", "size ~ a"]', '--formula "y ~ a" --formula "size ~ a"'),
        ("the column 'PoissonLink'", "the column 'PoissonLink'"),
    ],
)
def test_the_checks_advice_is_given_as_options(advice, options):
    assert _line(f"Try {advice}.") == f"Try {options}."
