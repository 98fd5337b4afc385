import codecs
import csv

import numpy as np
import pandas as pd
import pytest

from fpmodel.cli.outputs import write_csv


@pytest.fixture
def written(tmp_path):
    def write(frame):
        write_csv(frame, tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_bytes().startswith(codecs.BOM_UTF8)
        with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
            return list(csv.reader(file))

    return write


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("text", ["=1+1", "+ve", "-ve", "@home", "\tx", "\rx", " =A1", "-1"])
def test_formula_like_text_stays_text(written, text, dtype):
    frame = pd.DataFrame({text: pd.Series([text, "sévère", None], dtype=dtype), "x": -1.5})
    assert written(frame) == [
        ["'" + text, "x"],
        ["'" + text, "-1.5"],
        ["sévère", "-1.5"],
        ["", "-1.5"],
    ]
    assert frame.iloc[0, 0] == frame.columns[0] == text


def test_numbers_stay_numbers_among_text(written):
    frame = pd.DataFrame({"mixed": [-2, "-a", np.float64(-0.5)], "level": pd.Categorical([-1] * 3)})
    assert written(frame)[1:] == [["-2", "-1"], ["'-a", "-1"], ["-0.5", "-1"]]


def test_a_line_break_cannot_start_a_new_cell(written):
    assert written(pd.DataFrame({"a": ["x\r=1", "y\n=2"]})) == [["a"], ["x\r=1"], ["y\n=2"]]


def test_index_is_written_unless_it_only_numbers_the_rows(written):
    frame = pd.DataFrame({"mean": [-1, 2]}, index=pd.Index(["=a", "b"], name="+term"))
    assert written(frame) == [["'+term", "mean"], ["'=a", "-1"], ["b", "2"]]
    assert written(frame.set_axis([5, 3])) == [["mean"], ["-1"], ["2"]]
