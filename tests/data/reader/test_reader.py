import gzip
import io
import re
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from fpmodel import DataWarning, read_table

NAMES = ["id", "visit_month", "y"]
CLEAN = "id,visit_month,y\n1,0.5,légère\n1,2,None\n2,-1.25,légère\n"
EXPECTED = {"id": [1, 1, 2], "visit_month": [0.5, 2, -1.25], "y": ["légère", "None", "légère"]}
ROWS = [NAMES, *map(list, zip(*EXPECTED.values(), strict=True))]


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "table"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, subject="id" if "id" in names else None, **options)

    return read


@pytest.fixture
def column(read):
    def column(cells, name="x", delimiter=";", **options):
        text = "".join(f'"{cell}"{delimiter}1\n' for cell in cells)
        return read(f"{name}{delimiter}n\n{text}", [name, "n"], **options)[name]

    return column


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def refused(message):
    return pytest.raises(ValueError, match=rf"\A[^\n]*{message}[^\n]*\Z")


SAVED_FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le")},
    "big-endian utf-16": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "title": '"Trial 7, by id\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,\n \n"),
    "names": CLEAN.replace("id,visit_month,y", " ID ,Visit  Month,Y\xa0"),
    "padded quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "ids as floats": re.sub(r"\n\d", r"\g<0>.0", CLEAN),
    "closing delimiter": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "repeated header": CLEAN.replace("\n2", "\n\ufeffID,visit month,y\n2"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "line breaks in cells": re.sub(r"\n", ',"a\nb"\n', CLEAN),
    "workbook": workbook(notes=[["About"]], data=[["Title"], [], *ROWS]),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAVED_FORMS[form]), pd.DataFrame(EXPECTED))


def test_a_code_page_is_asked_for_only_where_it_matters(read):
    content = CLEAN.encode("cp1252")
    assert read(content, ["id", "visit_month"])["id"].tolist() == [1, 1, 2]
    with pytest.warns(DataWarning, match="'y' holds 'légère'.*cp1252.*encoding="):
        assert read(content).to_dict("list") == EXPECTED
    with pytest.warns(DataWarning, match="cp1252"):
        assert read(content, levels={"y": ["None", "légère"]}).to_dict("list") == EXPECTED
    assert read(content, encoding="cp1252").to_dict("list") == EXPECTED
    with refused("line 2, column 'y'.*encoding="):
        read(CLEAN.replace("légère", "lehčí").encode("cp1250"), levels={"y": ["None", "lehčí"]})


def one_column(cells):
    return b"x;n\r\n" + b"".join(cell + b";1\r\n" for cell in cells)


@pytest.mark.parametrize("name", ["x", "id"])
def test_western_labels_are_read_with_a_warning(read, name):
    labels = ["Zürich", "Zürich 2", "Genève", "São Paulo", "Müller", "Möller", "Ö", "L\u2019Aquila"]
    content = one_column([label.encode("cp1252") for label in [*labels, "Zürich "]])
    with pytest.warns(DataWarning, match="'Zürich'"):
        found = read(name.encode() + content[1:], [name, "n"])
    assert found[name].tolist() == [*labels, "Zürich"]


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp1250", "lehčí"),
        ("cp1251", "лёгкая"),
        ("cp1252", "été €"),
        ("mac_roman", "Zürich"),
        ("cp850", "Zürich"),
        ("gbk", "北京"),
        ("cp932", "あ"),
        ("utf-16-be", "mild"),
        ("utf-32", "légère"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_code_page_is_misread_in_silence(read, encoding, label):
    content = CLEAN.replace("légère", label).encode(encoding)
    with pytest.raises((ValueError, DataWarning), match="encoding="):
        read(content)
    assert read(content, encoding=encoding)["y"].tolist() == [label, "None", label]


def test_a_garbled_label_or_name_is_shown_with_its_cause(read):
    with pytest.warns(DataWarning, match="'lÃ©gÃ¨re'.*taken for cp1252"):
        read(CLEAN.encode() + b"3,1,\xe9\n")
    with refused("no column 'věk'.*taken for cp1252.*encoding="):
        read("věk,y\n61,0\n48,1\n".encode("cp1250"), ["věk", "y"])
    with refused("cannot read it as utf-8.*encoding="):
        read(CLEAN.encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_read_however_dense_its_accents_and_signs(read, encoding):
    labels = ["été", "±5 µg/m³", "ÜÄÖ", "≤5 →✓", "Москва", "北京"]
    text = '"x";n\n' + "".join(f"{label};1\n" for label in labels)
    for options in ({}, {"encoding": encoding.removesuffix("-sig")}):
        assert read(text.encode(encoding), ["x", "n"], **options)["x"].tolist() == labels


def test_spaced_thousands_in_utf_8_are_numbers(column):
    assert column(["1\xa0234,5", "\u22122", "1,5E-03"] * 10).tolist() == [1234.5, -2, 0.0015] * 10


def test_an_exact_name_wins_and_a_tie_is_refused(read):
    assert read("age,Age\n1,2\n", ["Age"])["Age"].tolist() == [2]
    with refused("'AGE' matches columns 1 and 2"):
        read("age,Age\n1,2\n", ["AGE"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,visit_month,y\n", "no data rows"),
        ("Title\nid;month;y\n1;2;3\n", "no column 'visit_month'.*'id', 'month', 'y'"),
        (CLEAN + "3,1\n", "line 5 .* 2 cell"),
        (CLEAN + "3,1,5,\n", "line 5 .* 4 cell"),
        (CLEAN + '3,1,"a\n4,1,b\n', "line 5 .*quotation mark"),
        (CLEAN + '3,1,"\n4,1,"\n', "quotation mark on line 5"),
        (CLEAN + "Total,1.25,3\n", "line 5 .*'Total'"),
        (CLEAN + "2 Total,1.25,\n3,1,a\n", "line 5.*'2 Total'"),
        (CLEAN + "Source: registry,,\n", "line 5.*'Source: registry'"),
        (CLEAN + ",1.25,\n", "line 5, column 'id'.*empty"),
        (CLEAN + "y,visit_month,id\na,1,3\n", "line 5 .*another order"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        ("id,visit_month,y\nAB,1,1\nTotal,1,1\n", "line 3.*'Total'"),
        (b"PK\x03\x04 cut short", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0), "not an .xlsx workbook, or text"),
    ],
)
def test_faulty_files_are_refused_with_the_cause(read, content, message):
    with refused(message):
        read(content)


@pytest.mark.parametrize(
    "option", [{"encoding": "x"}, {"decimal": "x"}, {"sheet": "x"}, {"date_format": "%Q"}]
)
def test_faulty_options_name_their_argument(read, option):
    with refused(next(iter(option)) + "="):
        read(CLEAN, **option)


def test_folders_and_absent_files(tmp_path):
    with refused("folder"):
        read_table(tmp_path, NAMES)
    with pytest.raises(FileNotFoundError, match=r"absent\.csv: cannot open"):
        read_table(tmp_path / "absent.csv", NAMES)


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1.10", "1.1"], ["NA", "NB", "null"], ["1e3", "1000"], ["9" * 20, "1"]]
)
def test_identifiers_keep_their_spelling(column, ids):
    assert column(ids, "id").tolist() == ids


@pytest.mark.parametrize("doubtful", ["NA", "1.23457E+15"])
def test_identifiers_that_may_pool_subjects_are_refused(column, doubtful):
    with refused(f"line 4.*{re.escape(doubtful)}"):
        column(["1", "2", doubtful], "id")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2"], {}, [1.234, 2]),
        (["1.234", "2"], {"delimiter": ","}, [1.234, 2]),
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1.234", "2.000,5"], {}, [1234, 2000.5]),
        (["1.234", "2"], {"decimal": ","}, [1234, 2]),
        # Three rows of little but signs are too few to recognise UTF-8 by.
        (["1\xa0234,5", "\u22122", "1,5E-03"], {"encoding": "utf-8"}, [1234.5, -2, 0.0015]),
        (["50%", "12,5 %"], {}, [0.5, 0.125]),
        (["$1,200.50", "-$3"], {}, [1200.5, -3]),
        (["TRUE", "false"], {}, [True, False]),
        (["<50", "50-60", ">60"], {}, ["<50", "50-60", ">60"]),
        (["none", "-", "+"], {}, ["none", "-", "+"]),
    ],
)
def test_values(column, cells, options, expected):
    assert column(cells, **options).tolist() == expected


@pytest.mark.parametrize("value", ["1,5", "mild", "TRUE", "2024-01-31"])
def test_missing_marks(column, value):
    assert column([value, "", "NA", "#N/A", "."]).isna().tolist() == [False] + [True] * 4


@pytest.mark.parametrize("stray", ["<0.5", "12 kg", "#DIV/0!", "None", "inf", "5%", "2.5", "1.234"])
def test_a_stray_among_numbers_is_refused(column, stray):
    with refused(f"line 4, column 'x': '{re.escape(stray)}'"):
        column(["1,5", "2,5", stray, "3"])


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2", "1.234"], {}, "line 3.*'1.234'.*decimal="),
        (["2", "1,234"], {"delimiter": ","}, "line 3.*'1,234'.*decimal="),
        (["<0.5", "<0.5", "0.7"], {}, "line 2.*'<0.5'"),
        (["01/02/2024", "03/04/2024"], {}, "line 2.*'01/02/2024'.*date_format='%d/%m/%Y"),
        (["13/02/2024", "02/14/2024"], {}, "line 3.*'02/14/2024'"),
        (["13/02/24"], {}, "two-digit year"),
        (["2024-01-01", "2024-02-30"], {}, "line 3.*'2024-02-30'"),
        (["2024-01-01", "2024-01-02", "45000"], {}, "line 4.*'45000'"),
        (["2024-01-01T10:00Z", "2024-01-01T11:00"], {}, "line 3.*time zone"),
        (["01/02/2024"], {"date_format": "%d.%m.%Y"}, "line 2.*date_format="),
    ],
)
def test_ambiguous_values_are_refused(column, cells, options, message):
    with refused(message):
        column(cells, **options)


@pytest.mark.parametrize(
    ("cells", "date_format"),
    [
        (["2024-02-01", "2024/2/13"], None),
        (["01.02.2024", "13.02.2024"], None),
        (["2/1/2024 12:00 AM", "2/13/2024 0:00"], None),
        (["01FEB2024", "February 13, 2024"], None),
        (["20240201", "20240213"], None),
        (["2024-02-01T01:00+01:00", "2024-02-13T00:00Z"], None),
        (["01/02/24", "2024-02-13"], "%d/%m/%y"),
    ],
)
def test_dates(column, cells, date_format):
    dates = column(cells, date_format=date_format)
    assert dates.tolist() == [datetime(2024, 2, 1), datetime(2024, 2, 13)]


def test_sheet_choice(read):
    book = workbook(old=ROWS[:2], new=ROWS)
    with refused("'old', 'new'.*sheet="):
        read(book)
    with refused("no sheet 'x'.*'old', 'new'"):
        read(book, sheet="x")
    assert len(read(book, sheet="New")) == len(read(book, sheet="2")) == 3


def test_workbook_cells_keep_their_types(read):
    day = datetime(2024, 2, 1)
    book = workbook(
        data=[["id", "day", "x", "ok"], ["007", day, 1.234, True], [7, day, "2,5", False]]
    )
    assert read(book, ["id", "day", "x", "ok"]).to_dict("list") == {
        "id": ["007", "7"],
        "day": [day, day],
        "x": [1.234, 2.5],
        "ok": [True, False],
    }


def test_a_merged_cell_applies_to_all_its_rows(read):
    book = workbook(data=ROWS)
    book["data"].merge_cells("A2:A3")
    assert read(book).to_dict("list") == EXPECTED


def rewritten(book, old, new):
    plain, changed = io.BytesIO(), io.BytesIO()
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(old, new, source.read(name)))
    return changed.getvalue()


@pytest.mark.parametrize("area", [b"E1:Z1048576", b"A4:A1048576"])
def test_far_reaching_merges_and_formats_add_no_rows(read, area):
    book = workbook(data=ROWS)
    book["data"]["C1048576"].number_format = "0.00"
    book["data"].merge_cells("A2:A3")
    book["data"].merge_cells("E1:E2")
    assert read(rewritten(book, b"E1:E2", area)).to_dict("list") == EXPECTED


def test_a_strict_workbook_is_named(read):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006"
    strict = b"purl.oclc.org/ooxml/spreadsheetml"
    with refused("Strict Open XML"):
        read(rewritten(workbook(data=ROWS), usual, strict))


def test_arguments_from_python(tmp_path):
    (path := tmp_path / "visits.csv").write_text("id,y\n007,0\n7,3+\n")
    table = read_table(path, ["id", "y"], subject="id", levels={"y": [0, "3+"]})
    assert table.to_dict("list") == {"id": ["007", "7"], "y": [0, "3+"]}
    with pytest.warns(DataWarning, match="'007'.*subject='id'"):
        read_table(path, ["id"])
    with refused("list of names"):
        read_table(path, "id")
    with refused("list for each column"):
        read_table(path, ["y"], levels=[0, "3+"])
    with refused("'id' is not among the columns"):
        read_table(path, ["y"], subject="id")


def test_a_formula_without_a_result_is_not_a_missing_value(read):
    with refused("line 5, column 'visit_month'.*formula"):
        read(workbook(data=[*ROWS, [3, "=1+1", "a"]]))


def test_a_formula_gives_its_stored_result(read):
    book = rewritten(workbook(data=[*ROWS, [], [3, "=1+1", "a"]]), rb"<v ?/>|<v></v>", b"<v>2</v>")
    assert read(book)["visit_month"].tolist() == [0.5, 2, -1.25, 2]


@pytest.mark.parametrize("value", [b" ", b"mild", b"1"])
def test_a_filtered_sheet_is_read_whole(read, value):
    rule = b'<customFilters><customFilter operator="notEqual" val="%s"/></customFilters>' % value
    column = b'<autoFilter ref="A1:C4"><filterColumn colId="2">%s</filterColumn></autoFilter>'
    book = rewritten(workbook(data=ROWS), b"</sheetData>", b"</sheetData>" + column % rule)
    assert read(book).to_dict("list") == EXPECTED
