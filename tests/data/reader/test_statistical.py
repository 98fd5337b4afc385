"""Files of SAS, SPSS and Stata."""

import datetime
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fpmodel as fp

TABLE = pd.DataFrame(
    {
        "ID": [1.0, 1, 2, 2],
        "arm": [2.0, 2, 1, 1],
        "score": [3.5, 99, np.nan, 1],
        "site": ["Zürich", "", "Oslo", "Oslo"],
        "day": [datetime.date(2020, 1, day) for day in (1, 2, 1, 3)],
    }
)
LABELS = {"arm": {1: "placebo", 2: "active"}, "ID": {1: "Ann", 2: "Bo"}}


def write_spss(path):
    options = {"missing_ranges": {"score": [99]}, "compress": path.suffix == ".zsav"}
    pyreadstat.write_sav(TABLE, path, variable_value_labels=LABELS, **options)


def write_stata(path):
    table = TABLE.assign(score=[3.5, "a", np.nan, 1.0])
    pyreadstat.write_dta(
        table, path, variable_value_labels=LABELS, missing_user_values={"score": ["a"]}
    )


def write_sas(path):
    pyreadstat.write_xport(TABLE.replace({"score": {99: np.nan}}), path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.sav", write_spss), ("a.zsav", write_spss), ("a.DTA", write_stata), ("a.xpt", write_sas)],
)
def test_labels_and_declared_missing_values_are_read(tmp_path, name, write):
    write(path := tmp_path / name)
    table = fp.read_table(path, ["id", "arm", "score", "site", "day"], subject="id")
    assert table["id"].tolist() == [1, 1, 2, 2]
    assert table["id"].dtype == np.int64
    np.testing.assert_array_equal(table["score"], [3.5, np.nan, np.nan, 1])
    assert table["site"].fillna("missing").tolist() == ["Zürich", "missing", "Oslo", "Oslo"]
    assert table["day"].tolist() == pd.to_datetime(TABLE["day"]).tolist()
    if write is not write_sas:
        assert table["arm"].tolist() == ["active", "active", "placebo", "placebo"]
        assert table["arm"].min() == "placebo"
    whole = fp.read_table(path, codes="arm")
    assert list(whole) == list(TABLE)
    assert whole["arm"].tolist() == [2, 2, 1, 1]


def test_sas_takes_its_labels_from_a_catalog_beside_it(tmp_path, monkeypatch):
    path = Path(shutil.copy(Path(__file__).parents[2] / "fixtures/arms.sas7bdat", tmp_path))
    table = fp.read_table(path)
    assert table["arm"].tolist() == [2, 2, 1, 1]
    assert table["site"].isna().tolist() == [False, True, False, False]
    # Only SAS writes a catalog, so that and the format's name are imitated.
    rows, about = pyreadstat.read_sas7bdat(path)
    about.variable_to_label = {"arm": "ARMS"}
    catalog = SimpleNamespace(value_labels={"ARMS": LABELS["arm"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda _: (rows, about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, catalog))
    (tmp_path / "formats.sas7bcat").touch()
    assert fp.read_table(path)["arm"].tolist() == ["active", "active", "placebo", "placebo"]


def test_labels_that_would_lose_values_do_not(tmp_path):
    labels = {"arm": {1: "same", 2: "same"}, "score": {99: "refused"}}
    pyreadstat.write_sav(TABLE, path := tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(fp.DataWarning, match="'score' has labels for only some .*'refused'"):
        table = fp.read_table(path)
    assert table["score"].equals(TABLE["score"])
    assert table["arm"].nunique() == 2


def test_faults_are_named(tmp_path):
    write_spss(path := tmp_path / "a.sav")
    with pytest.raises(ValueError, match=r"a\.sav: no column 'age'; .*'score'"):
        fp.read_table(path, ["age"])
    with pytest.raises(ValueError, match="row 2, column 'site' is empty"):
        fp.read_table(path, ["site"], subject="site")
    with pytest.raises(ValueError, match="'active' is not one of levels="):
        fp.read_table(path, ["arm"], levels={"arm": ["placebo", "drug"]})
    for suffix in (".sav", ".dta", ".xpt", ".sas7bdat", ".por"):
        (other := tmp_path / f"b{suffix}").write_text("id,y\n1,2\n" * 100)
        with pytest.raises(ValueError, match=f"cannot read it as a {suffix} file"):
            fp.read_table(other, ["id"])
    with pytest.raises(FileNotFoundError, match="cannot open the file"):
        fp.read_table(tmp_path / "c.sav")
