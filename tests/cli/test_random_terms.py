"""`fpmodel fit` with slopes, groups, items, smooth terms and survey weights."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.cli import main
from fpmodel.cli.program import _line
from tests import terms

FIT = ["fit", "rows.csv", "--subject", "subject", "--time", "time", "--link", "gaussian"]
FIT += ["--n-basis", "4"]
CODES = np.array(["01", "1", "2", "02", "3", "4"])


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "fpmodel.cli.fit.write_figure", lambda *given, **_: given[-1].write_text(".")
    )
    monkeypatch.setattr("fpmodel.cli.fit.AMCEM", partial(fp.AMCEM, stopping=fp.AfterIterations(0)))
    rng = np.random.default_rng(1)
    table = terms.diary(30, 6, rng)
    number = table["subject"]
    table = table.assign(
        subject="=" + number.astype(str),
        family=number // 2,
        arm=CODES[number % 2],
        dose=0.5 + number % 2,
        region=CODES[number % 3],
        item=CODES[rng.integers(6, size=len(table))],
        sleep=rng.normal(size=len(table)),
        age=20 + number,
        w=1.5 + number % 4,
    )
    table.to_csv("rows.csv", index=False)
    return table


@pytest.mark.slow(strict=True)
def test_labels_keep_their_spelling_and_options_reach_the_fit(table):
    options = ["--weights", "w", "--strata", "region", "--covariance-by", "arm", "--rank", "2"]
    assert main([*FIT, "--formula", "z ~ arm + (1 | item)", *options]) == 0
    saved = fp.load("rows-fit.nc")
    assert saved.covariance()["group"].values.tolist() == ["01", "1"]
    assert saved.fitted(unit="item")["item"].values.tolist() == sorted(CODES)
    assert "within 3 strata" in " ".join(saved.summary().split())
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4), by="arm", rank=2)
    runner = fp.AMCEM(process=process, link=fp.GaussianLink(), stopping=fp.AfterIterations(0))
    given = {"weights": "w", "strata": "region", "seed": 1, "progress": False}
    fit = runner.fit("z ~ arm + (1 | item)", table, **given)
    written = pd.read_csv("rows-fit.csv")
    for name in ("estimate", "se"):
        np.testing.assert_allclose(written[name], fit.bands()[name].values.ravel(), atol=1e-5)


@pytest.mark.slow(strict=True)
def test_slopes_and_smooth_terms_are_written(table):
    formula = "z ~ constant(s(age)) + s(stress) + (stress | subject)"
    assert main([*FIT, "--formula", formula]) == 0
    fit = fp.load("rows-fit.nc")
    written = pd.read_csv("rows-fit-parameters.csv", index_col="parameter")
    names = ["sd[stress | subject]", "correlation[stress | subject]"]
    np.testing.assert_allclose(
        written.loc[names], fit.intervals().to_pandas().loc[names, [*written]]
    )
    slopes, own = pd.read_csv("rows-fit-slopes.csv"), fit.slopes().isel(term=0).to_pandas()
    assert slopes["subject"].tolist() == ["'" + name for name in own.index]
    np.testing.assert_allclose(slopes.iloc[:, 2:], own[["estimate", "deviation", "sd"]])
    smooths = pd.read_csv("rows-fit-smooths.csv", index_col="term")
    assert list(smooths)[:3] == ["time", "value", "estimate"]
    assert smooths.loc["constant(s(age))", "time"].isna().all()
    for term in ("constant(s(age))", "s(stress)"):
        upper = fit.smooth_bands(term)["simultaneous_upper"].values.ravel()
        np.testing.assert_allclose(smooths.loc[term, "simultaneous_upper"], upper)


@pytest.mark.slow(strict=True)
def test_nested_slopes_of_a_fit_without_errors(monkeypatch):
    monkeypatch.setattr(fp.Fit, "has_errors", False)
    formula = "z ~ constant(s(stress) + sleep) + (stress | subject) + (sleep | family)"
    assert main([*FIT, "--formula", formula, "--subject", "family,subject"]) == 0
    slopes = pd.read_csv("rows-fit-slopes.csv", dtype=str, keep_default_na=False)
    assert slopes.iloc[[14, 15], :3].to_numpy().tolist() == [
        ["14", "", "sleep"],
        ["0", "'=0", "stress"],
    ]
    assert list(pd.read_csv("rows-fit-smooths.csv")) == ["term", "time", "value", "estimate"]
    sd = pd.read_csv("rows-fit-parameters.csv", index_col=0).loc["sd[sleep | family]", "estimate"]
    assert sd == pytest.approx(fp.load("rows-fit.nc").history["slope_sd"][-1, 1].item())


def test_a_covariate_that_labels_groups_is_text_only_if_it_holds_codes():
    Path("few.csv").write_text("id,dose,arm,item\n1,0.5,01,1.10\n2,1.5,1,1.1\n3,,NA,2\n")
    columns = ["id", "dose", "arm", "item"]
    table = fp.read_table("few.csv", columns, subject="id", labels="item", groups=["dose", "arm"])
    np.testing.assert_array_equal(table["dose"], [0.5, 1.5, np.nan])
    assert table["arm"].fillna("missing").tolist() == ["01", "1", "missing"]
    assert table["item"].tolist() == ["1.10", "1.1", "2"]


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("z ~ (1 | item)", ["--bootstrap", "50"], "--bootstrap would take the values of 'item'"),
        ("z ~ arm", ["--by", "arm"], "use --covariance-by"),
        ("z ~ arm", ["--covariance-by", "item"], "--covariance-by 'item' changes within"),
        ("z ~ arm", ["--weights", "stress"], "negative"),
        ("z ~ arm", ["--rank", "0"], "at least 1"),
        ("z ~ age + (age | subject)", [], "use --covariance-by"),
        ("z ~ stress + (stress | item)", [], "among the units of --subject,"),
    ],
)
def test_bad_input_is_named_in_the_commands_words(formula, options, cause, capsys):
    assert main([*FIT, "--formula", formula, *options]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["rows.csv"]


def test_the_checks_advice_names_the_option():
    advice = 'Try by="arm" in the process, as in LatentGaussianProcess(by="arm"). More'
    assert _line(advice) == 'Try --covariance-by "arm". More'
