"""`fpmodel fit --by-visit`, from an SPSS file to the tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fpmodel as fp
from fpmodel.cli import main
from tests.visits import WEEKS, by_visit, planned_trial

FIT = ["fit", "trial.sav", "--subject", "subject", "--time", "week", "--formula", "y ~ base + arm"]
LABELS = {
    "arm": {0: "placebo", 1: "drug"},
    "week": {week: f"Week {week}" for week in WEEKS.tolist()},
}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(kind):
    table = planned_trial(kind, 80, np.random.default_rng(1), effect=0.5).dropna()
    pyreadstat.write_sav(table, "trial.sav", variable_value_labels=LABELS)
    return table


@pytest.mark.slow(strict=True)
def test_a_primary_analysis_with_its_imputations(capsys):
    table = written("measured")
    imputing = ["--impute", "3", "--jump-to", "placebo", "--delta", "100"]
    assert main([*FIT, "--by-visit", "--compare", "arm", *imputing, "--against", "y ~ arm"]) == 0
    printed, expected = capsys.readouterr().out, by_visit(table)
    found = pd.read_csv("trial-fit-comparisons.csv")
    assert found["time"].tolist() == list(LABELS["week"].values())
    np.testing.assert_allclose(found["p_value"], expected.comparisons("arm")["p_value"][0], 1e-3)
    assert f"{found['p_value'].iloc[-1]:.4g}" in printed.split("at each visit")[1]
    means = pd.read_csv("trial-fit-means.csv")
    np.testing.assert_allclose(
        means["estimate"], expected.means("arm")["estimate"].values.ravel(), 1e-3
    )
    imputed = pd.read_csv("trial-fit-imputed.csv")
    assert imputed.groupby("imputation")["y"].count().tolist() == [320] * 3
    assert np.sum(imputed["y"] > 50) == 3 * (160 - table["arm"].sum())
    assert set(imputed.query("y > 50")["arm"]) == {"drug"}
    assert "y ~ arm " in printed.split("Held out")[1]
    assert Path("trial-fit.png").stat().st_size


@pytest.mark.slow(strict=True)
def test_grades_on_the_links_scale(monkeypatch):
    monkeypatch.setattr(
        "fpmodel.cli.fit.write_figure", lambda *given, **_: given[-1].write_text(".")
    )
    written("graded")
    options = ["--link", "ordinal", "--codes", "week", "--scale", "link", "--compare", "arm"]
    assert main([*FIT, *options, "--reference", "drug", "--cumulative", "--pairwise"]) == 0
    bands = fp.load("trial-fit.nc").bands(scale="link")
    np.testing.assert_allclose(pd.read_csv("trial-fit.csv")["se"], bands["se"].values.ravel())
    found = pd.read_csv("trial-fit-comparisons.csv")
    assert set(found["comparison"]) == {"placebo - drug"}
    assert set(found["level"]) == {1, 2, 3}


@pytest.mark.slow(strict=True)
def test_the_order_of_visits_can_be_given(capsys):
    names = dict(zip(WEEKS, ["start", "early", "late", "end"], strict=True))
    table = written("measured").replace({"week": names})
    pd.concat([table.assign(what="score"), table.assign(what="weight")]).to_csv("trial.csv")
    command = ["fit", "trial.csv", *FIT[2:], "--by-visit", "--where", "what=score"]
    assert main(command) == 2
    assert "give it with --visits A,B,..." in capsys.readouterr().err
    assert main([*command, "--visits", ",".join(names.values())]) == 0
    assert pd.read_csv("trial-fit.csv")["time"].unique().tolist() == list(names.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--link", "gaussian"], "only with --by-visit"),
        (["--by-visit", "--n-basis", "3"], "smooths nothing"),
        (["--by-visit", "--impute", "2", "--compare", "arm", "--delta", "1"], "name it with --ref"),
        (["--by-visit", "--where", "arm=none"], "--where leaves no rows"),
        (["--by-visit", "--delta", "1"], "go with --impute"),
        (["--by-visit", "--impute", "2", "--jump-to", "drug"], "needs --compare"),
        (
            ["--by-visit", "--impute", "2", "--compare", "arm", "--jump-to", "x"],
            "'x' is not among",
        ),
        (["--by-visit", "--compare", "arm", "--reference", "x"], "'x' is not among"),
        (["--by-visit", "--compare", "arm", "--cumulative"], "needs grades"),
    ],
)
def test_faults_are_named_before_the_fit(options, message, capsys):
    written("measured")
    assert main([*FIT, *options]) == 2
    assert message in capsys.readouterr().err
    assert not Path("trial-fit.nc").exists()
