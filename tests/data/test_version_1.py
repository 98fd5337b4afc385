"""Formulas in files of the first release mean what they meant then."""

import json
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp

FOLDER = Path(__file__).parent / "version_1"
EXPECTED = json.loads((FOLDER / "predictions.json").read_text())


def load(name, folder):
    (folder / "fit.nc").write_bytes(lzma.decompress((FOLDER / f"{name}.nc.xz").read_bytes()))
    return fp.load(folder / "fit.nc")


@pytest.mark.filterwarnings("ignore:this fit is of")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_predicts_as_it_did(name, tmp_path):
    fit, table = load(name, tmp_path), pd.read_csv(FOLDER / "table.csv")
    np.testing.assert_allclose(fit.predict(table.head(8), [0, 3]).latent, EXPECTED[name], atol=1e-8)


def test_ignored_arithmetic_is_pointed_out(tmp_path):
    with pytest.warns(fp.DataWarning, match="this fit is of z, not of z - base"):
        load("difference", tmp_path)
