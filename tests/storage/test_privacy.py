"""The manual says which files give a subject's data away."""

from pathlib import Path

import numpy as np
import xarray as xr

import fpmodel as fp
from tests.helpers import quick_fit

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return " ".join((DOCS / name).read_text("utf-8").split())


def test_the_files_hold_exact_outcomes_and_ids_as_the_manual_says(small_table, tmp_path):
    outcomes = np.random.default_rng(1).normal(size=len(small_table))
    table = small_table.assign(y=outcomes, subject=small_table["subject"].map("p{:02}".format))
    options = {"link": fp.GaussianLink(), "stopping": fp.AfterIterations(1)}
    fit = quick_fit("y ~ x", table, draws_file=tmp_path / "draws.nc", **options)
    fit.save(tmp_path / "fit.nc", draws=False)

    with xr.open_dataset(tmp_path / "draws.nc", engine="h5netcdf") as draws:
        np.testing.assert_allclose(draws["latent"][-1, 0, 0], outcomes, rtol=1e-6)
    assert "A measured outcome is there exactly" in page("long-runs.md")
    assert "they can be matched to subjects" in page("long-runs.md")

    observed = fp.load(tmp_path / "fit.nc").to_arviz(kind="parameters", n_draws=1).observed_data
    np.testing.assert_array_equal(observed["y"], outcomes)
    np.testing.assert_array_equal(observed["observation_subject"], table["subject"])
    assert "holds every row's exact outcome, time and covariates, with the subjects' ids" in page(
        "fitting.md"
    )
    assert "That is so with `draws=False` too" in page("fitting.md")
