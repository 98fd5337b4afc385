"""Mistakes that leave a table usable, and so would otherwise pass in silence."""

import pytest

import fpmodel as fp
from tests.helpers import quick_fit


def test_a_misspelled_outcome_in_new_rows(small_table, small_fit):
    with pytest.warns(fp.DataWarning, match="If 'Y' is the outcome"):
        small_fit.predict(small_table.head(3).rename(columns={"y": "Y"}), 1)


def test_ids_reused_between_centres(small_table):
    with pytest.warns(fp.DataWarning, match="160 of 320 rows repeat"):
        quick_fit("y ~ 1", small_table.assign(subject=small_table["subject"] % 20))
    with pytest.raises(ValueError, match="no column 'centre'"):
        quick_fit("y ~ 1", small_table, subject=["centre", "subject"])


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
def test_baseline_as_both_covariate_and_outcome():
    table = fp.Simulation(n_subjects=60, n_times=5, link=fp.TobitLink()).sample(1)
    table["baseline"] = table.groupby("subject")["y"].transform("first")
    with pytest.warns(fp.DataWarning, match="no covariate repeats an outcome"):
        fit = quick_fit("y ~ baseline", table, link=fp.TobitLink(), max_iter=60)
    assert fit.coef(table["time"].min()).values.ravel() == pytest.approx([0, 1], abs=0.01)


def test_swapped_arguments(small_table):
    with pytest.raises(ValueError, match="formula comes first"):
        fp.AMCEM().fit(small_table, "y ~ x")


def test_the_summary_counts_censored_rows():
    table = fp.Simulation(n_subjects=20, link=fp.TobitLink()).sample(1)
    fit = quick_fit("y ~ x", table, link=fp.TobitLink(lower=0))
    assert f"({(table['y'] <= 0).sum()} rows)" in fit.summary()
