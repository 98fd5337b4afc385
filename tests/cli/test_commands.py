import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.cli import main
from fpmodel.data.reader import read_table

COLUMNS = ["--subject", "subject", "--time", "time"]
SHORT = ["--n-basis", "4", "--constraint", "none", "--max-iter", "3"]
FIT = ["fit", "visits.csv", "--formula", "y ~ x", *COLUMNS, *SHORT]
ANY_FORMULA = ["fit", "visits.csv", *COLUMNS, *SHORT]
PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def visits(small_table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_table.to_csv("visits.csv", index=False)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.slow(strict=True)
def test_fit_writes_three_files_and_repeats_itself(capsys):
    assert main(FIT) == 0
    out, err = capsys.readouterr()
    (warning,) = err.splitlines()
    assert warning.startswith("fpmodel: warning: the fit has not converged")
    assert "--max-iter" in warning
    first, fit = files(), fp.load("visits-fit.nc")
    assert set(first) == {"visits.csv", "visits-fit.nc", "visits-fit.csv", "visits-fit.png"}
    assert first["visits-fit.png"].startswith(PNG)
    table = pd.read_csv("visits-fit.csv")
    limits = ["lower", "upper", "simultaneous_lower", "simultaneous_upper", "se"]
    assert list(table) == ["term", "time", "estimate", *limits]
    for name in ["estimate", *limits]:
        np.testing.assert_allclose(table[name], fit.bands()[name].values.ravel())
    assert main(["summary", "visits-fit.nc"]) == 0
    assert out.startswith(capsys.readouterr().out)
    assert main([*FIT, "--force"]) == 0
    assert files()["visits-fit.csv"] == first["visits-fit.csv"]


@pytest.mark.slow
def test_tobit_limits_and_bootstrap(capsys):
    table = fp.Simulation(n_subjects=20, n_times=6, link=fp.TobitLink()).sample(1)
    table.assign(top=2).to_csv("visits.csv", index=False)
    limits = ["--link", "tobit", "--lower", "-1.5", "--upper", "top", "--constraint", "shrinkage"]
    assert main([*FIT, *limits, "--max-iter", "200", "--bootstrap", "10", "--out", "a.nc"]) == 0
    assert fp.load("a.nc").settings["link"] == fp.TobitLink(-1.5, "top")
    assert "p_value" in capsys.readouterr().out
    assert pd.read_csv("a.csv").eval("simultaneous_lower <= lower < estimate < upper").all()


@pytest.mark.slow(strict=True)
def test_terms_of_the_row_with_clusters_and_log_odds(capsys):
    table = fp.Simulation(n_subjects=40, n_times=6, terms=["changing", "constant"]).sample(1)
    clinics = np.array(["7", "007", "12", "12b"])[table["subject"] % 4]
    table.assign(clinic=clinics).to_csv("visits.csv", index=False)
    model = ["--formula", "y ~ v + constant(c)", "--link", "logit", "--cluster", "clinic"]
    assert main([*ANY_FORMULA, *model]) == 0
    assert "only 4 clusters of 'clinic'" in capsys.readouterr().err
    assert isinstance(fp.load("visits-fit.nc").settings["link"], fp.LogitLink)
    spans = pd.read_csv("visits-fit.csv").groupby("term")["estimate"].agg(np.ptp)
    assert spans["constant(c)"] < 1e-12 < spans["v"]


@pytest.mark.slow(strict=True)
def test_noise_and_a_fit_without_errors(monkeypatch):
    table = fp.Simulation(n_subjects=20, n_times=6, link=fp.TobitLink()).sample(1)
    table.to_csv("visits.csv", index=False)
    monkeypatch.setattr(fp.Fit, "has_errors", False)
    assert main([*FIT, "--link", "tobit", "--noise", "student"]) == 0
    assert fp.load("visits-fit.nc").settings["link"].noise == fp.StudentNoise(4)
    assert list(pd.read_csv("visits-fit.csv")) == ["term", "time", "estimate"]


@pytest.mark.slow(strict=True)
def test_a_comparison_is_printed_and_written(small_table, capsys):
    sex = np.array(["f", "m"])[small_table["subject"] % 2]
    small_table.assign(sex=sex).to_csv("visits.csv", index=False)
    asked = ["--compare", "x", "--values=-1,0.5", "--by", "sex", "--kind", "ratio"]
    assert main([*ANY_FORMULA, "--formula", "y ~ x + sex", *asked]) == 0
    compare = partial(fp.load("visits-fit.nc").comparisons, "x", values=[-1, 0.5], by="sex")
    expected, table = compare(kind="ratio"), pd.read_csv("visits-fit-comparisons.csv")
    assert list(table) == ["comparison", "sex", "time", *expected]
    np.testing.assert_allclose(table["upper"], expected["upper"].values.ravel())
    men = compare(kind="ratio", over=(0.125, 1)).sel(sex="m").squeeze()
    line = next(each for each in capsys.readouterr().out.splitlines() if " / -1   m" in each)
    shown = [men[name] for name in ("estimate", "lower", "upper", "p_value")]
    np.testing.assert_allclose([*map(float, line.split()[-4:])], shown, rtol=1e-3)
    assert files()["visits-fit-comparisons.png"].startswith(PNG)


@pytest.mark.slow(strict=True)
def test_a_comparison_that_fails_keeps_the_fit(capsys):
    model = ["--link", "tobit", "--formula", "I(y - 5) ~ x"]
    assert main([*ANY_FORMULA, *model, "--compare", "x", "--kind", "ratio"]) != 0
    assert "Wrote visits-fit.nc" in capsys.readouterr().err
    assert fp.load("visits-fit.nc").has_errors


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("cells", "values", "label"),
    [
        (["TRUE", "FALSE"], "TRUE,FALSE", "0 - 1"),
        (["1", "2", "few", "many", "most"], "2,1", "1 - 2"),
    ],
)
def test_values_are_read_as_the_files_cells_are(small_table, cells, values, label):
    arm = np.array(cells)[small_table["subject"] % len(cells)]
    small_table.assign(arm=arm).to_csv("visits.csv", index=False)
    assert main([*ANY_FORMULA, "--formula", "y ~ arm", "--compare", "arm", "--values", values]) == 0
    assert set(pd.read_csv("visits-fit-comparisons.csv")["comparison"]) == {label}


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        (["--compare", "arm", "--values", "a,c"], "has no level 'c'"),
        (["--compare", "x", "--values", "low,high"], "holds numbers"),
        (["--compare", "x", "--values=-9,1"], "infinite or undefined"),
        (["--compare", "arm", "--by", "x"], "is continuous"),
        (["--compare", "arm", "--link", "tobit", "--kind", "odds_ratio"], "no odds"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused_first(
    small_table, asked, cause, capsys, monkeypatch
):
    arm = np.array(["a", "b"])[small_table["subject"] % 2]
    small_table.assign(arm=arm).to_csv("visits.csv", index=False)
    monkeypatch.setattr(fp.AMCEM, "fit", lambda *_, **__: pytest.fail("the fit began"))
    assert main([*ANY_FORMULA, "--formula", "y ~ arm + log(x + 8)", *asked]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("name", ["subject, curve", "who, which"])
def test_a_comma_parts_nested_units_unless_it_is_in_a_name(name):
    table = fp.Simulation(n_subjects=15, n_times=6, n_curves=3).sample(1)
    table.assign(**{"who, which": table["subject"]}).to_csv("visits.csv", index=False)
    assert main([*FIT, "--subject", name, "--no-pointwise"]) == 0
    fit, units = fp.load("visits-fit.nc"), [name] if "who" in name else ["subject", "curve"]
    assert fit.variance_shares()["unit"].values.tolist() == units
    assert fit.settings["process"].pointwise is False


@pytest.mark.slow(strict=True)
def test_grades_that_are_mostly_numbers(small_table, capsys):
    grades = np.random.default_rng(1).choice(["0", "1", "2", "3+"], len(small_table))
    grades[:2] = ""
    small_table.assign(y=grades).to_csv("visits.csv", index=False)
    assert main([*FIT, "--link", "ordinal", "--levels", "0,1,2,3+"]) == 0
    assert fp.load("visits-fit.nc").thresholds["threshold"].values.tolist() == [
        "0|1",
        "1|2",
        "2|3+",
    ]
    assert "fpmodel: warning: dropped 2 of" in capsys.readouterr().err


def test_cells_take_the_spelling_of_their_level():
    Path("grades.csv").write_text("id;y\n1;0,5\n1;1.0\n2; HIGH\n2;NA\n3;\n3;.\n")
    table = read_table("grades.csv", ["id", "y"], levels={"y": [".", "0.5", "1", "high"]})
    assert table["y"].tolist() == ["0.5", "1", "high", None, None, "."]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "required"),
        (["fit", "visits.csv"], "--formula"),
        ([*FIT, "--link", "cloglog"], "invalid choice"),
        ([*FIT, "--noise", "logistic"], "logit has logistic noise"),
        ([*FIT, "--link", "tobit", "--noise", "cauchy"], "invalid choice"),
        ([*ANY_FORMULA, "--formula", "y ~ functional(f)"], "fit it in Python"),
        ([*ANY_FORMULA, "--formula", "y ~ time"], "'time' cannot be a covariate"),
        ([*FIT, "--cluster", "clinic"], "no column 'clinic'"),
        ([*FIT, "--cluster", "time"], "in more than one 'time'"),
        ([*FIT, "--compare", "y"], "'y', which is the outcome"),
        ([*FIT, "--compare", "x", "--values", "1"], "two or more"),
        ([*FIT, "--by", "x"], "--by goes with --compare"),
        ([*FIT, "--bootstrap", "3"], "at least 10"),
        ([*FIT, "--lower", "0"], "--lower does not go with --link probit"),
        ([*FIT, "--levels", "-1,1"], "--levels=-1"),
        ([*FIT, "--levels", "0,,1"], "a level is empty"),
        ([*FIT, "--levels", "0,2+"], "column 'y': '1' is not one of --levels"),
        ([*FIT, "--decimal", "x"], "--decimal must be"),
        ([*FIT, "--sheet", "x"], "--sheet was given"),
        ([*FIT, "--encoding", "x"], "give --encoding ("),
        ([*FIT, "--date-format", "%Q"], "--date-format '%Q' is not valid"),
        ([*ANY_FORMULA, "--formula", "y ~ age"], "no column 'age'"),
        ([*ANY_FORMULA, "--formula", "y ~ (x"], "cannot read the formula"),
        ([*ANY_FORMULA, "--formula", "x ~ 1"], "not binary"),
        ([*FIT, "--out", "visits", "--force"], "is the input file"),
        ([*FIT, "--out", "old"], "old.png exists"),
        ([*FIT, "--out", "nowhere/a"], "does not exist"),
        (["fit", "absent.csv", *FIT[2:]], "cannot open"),
        (["summary", "visits.csv"], "not a saved fpmodel fit"),
        (["summary", "absent.nc"], "no file"),
        (["study", "visits.csv"], "is not this study"),
        (["study", "a.nc", "--design", "odd"], "(got 'odd')"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(arguments, cause, capsys):
    Path("old.png").write_text("earlier")
    before = files()
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert line.startswith("fpmodel: error: ")
    assert cause in line
    assert not out
    assert files() == before


def test_a_failed_write_keeps_all_old_results(monkeypatch, capsys):
    def fail(*_, **__):
        raise OSError("the disk is full")

    for name in ("old.nc", "old.csv", "old.png"):
        Path(name).write_text("earlier")
    before = files()
    monkeypatch.setattr("fpmodel.cli.fit.write_figure", fail)
    assert main([*FIT, "--out", "old", "--force"]) == 2
    assert capsys.readouterr().err == "fpmodel: error: the disk is full\n"
    assert files() == before


@pytest.mark.slow
def test_an_ascii_locale(small_table):
    small_table.rename(columns={"x": "âge"}).to_csv("données.csv", index=False)
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = ["-m", "fpmodel", "fit", "données.csv", "--formula", "y ~ âge", *COLUMNS, *SHORT]
    out = subprocess.check_output([sys.executable, *command], env=os.environ | ascii_only)
    assert rb"y ~ \xe2ge" in out
    assert "âge" in pd.read_csv("données-fit.csv")["term"].values


@pytest.mark.slow(strict=True)
def test_demo_is_quiet_and_replaces_its_own_files(capsys):
    Path("fpmodel-demo.png").write_text("earlier")
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    fit = fp.load("fpmodel-demo.nc")
    assert fit.converged
    assert fit.summary() in out
    difference = fit.comparisons("trt", over=(0, 10))["estimate"].item()
    assert f"1 - 0 {difference:.4g} " in " ".join(out.split())
    assert not err
    assert files()["fpmodel-demo.png"].startswith(PNG)
    assert Path("fpmodel-demo.nc").stat().st_size < 10e6
    assert fit.draws.sizes["draw"] >= 4


@pytest.mark.slow
def test_study_prints_the_means_of_its_file(capsys):
    grid = "--design regular --n-subjects 20 --n-times 6 --noise-variance 0.8 --decay 0.4"
    command = f"study s.nc {grid} --effect simple none --replicates 1 --constraint shrinkage"
    assert main(command.split()) == 0
    results = xr.load_dataset("s.nc")
    assert results["effect"].values.tolist() == ["simple", "none"]
    out = capsys.readouterr().out
    assert "shrinkage" in out
    assert f"{float(results['effect_error'].mean()):.4f}" in out


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"fpmodel {fp.__version__}\n"


@pytest.mark.parametrize("command", ["demo", "fit", "summary", "study"])
def test_help(command, capsys):
    assert main([command, "--help"]) == 0
    assert f"usage: fpmodel {command}" in capsys.readouterr().out


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("options", [[], ["--constraint", "truncation"]])
def test_curves_are_truncated_only_on_request(options):
    assert main(["fit", "visits.csv", "--formula", "y ~ x", *COLUMNS, *options]) == 0
    fit = fp.load("visits-fit.nc")
    assert fit.settings["constraint"] == (fp.AdaptiveTruncation(0.1, 1) if options else None)
    assert ("tighten" in fit.history["phase"]) == bool(options)


@pytest.mark.slow(strict=True)
def test_a_guessed_encoding_is_warned_of_with_the_option(small_table, capsys):
    table = small_table.assign(x=np.where(small_table["x"] > 0, "Zürich", "Bern"))
    table.to_csv("visits.csv", index=False, encoding="cp1252")
    assert main(FIT) == 0
    warning = capsys.readouterr().err.splitlines()[0]
    assert "'Zürich'" in warning
    assert "give --encoding (" in warning
