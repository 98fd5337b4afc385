"""Formulas that would run for long are refused at once."""

import pytest

import fpmodel as fp
from fpmodel.data import coding
from tests.data.tables import visits
from tests.helpers import quick_fit
from tests.storage.test_netcdf import edit

TABLE = visits(150, 2)
NAMES = [f"v{index}" for index in range(30)]
COSTLY = [
    ("(x + dose)**30", "limit is 20"),
    ("*".join(NAMES[:20]), "limit of 1,000 terms"),
    (f"({'+'.join(NAMES)})**9", "limit of 1,000 terms"),
    (":".join(NAMES), "limit of 20 factors"),
    ("bs(x, df=300000)", "300,000 columns, and the limit is 100"),
    ("bs(x, None, None, 10**6)", "limit is 100"),
    ("poly(x, 50000)", "limit is 100"),
    ("cr(bs(x, df=50), df=50)", "2,500 columns"),
    ("I(x + 9**9**9)", "limit of 1e308"),
    ("I(x + (1 << 10**12))", "limit of 1e308"),
    ("I(x + power(10**30, 10**9))", "limit of 1e308"),
    ("C(x, levels=[1] * 10**10)", "no number"),
    ("I(x == 'a' * 10**10)", "no number"),
    pytest.param("x + " * 6000 + "x", "limit of 20,000 characters", id="long"),
    pytest.param("I(" + "-" * 9000 + "x)", "too deeply nested", id="deep"),
]
WIDE = [
    "bs(x, df=60):poly(x, 20):cr(x, df=60)",
    ":".join(f"C(x > {cut / 20})" for cut in range(20)),
    "C(x * 2)",
]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    quick_fit("y ~ x", TABLE).save(path := tmp_path_factory.mktemp("saved") / "fit.nc", draws=False)
    return path.read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("terms", "message"), COSTLY)
def test_at_fit_and_at_load(terms, message, saved, tmp_path):
    with pytest.raises(ValueError, match=message):
        fp.AMCEM().fit(f"y ~ {terms}", TABLE)
    (path := tmp_path / "fit.nc").write_bytes(saved)
    edit(path, lambda about: about.update(formula=f"y ~ {terms}"))
    with pytest.raises(ValueError, match=message):
        fp.load(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("terms", WIDE)
def test_columns_are_counted_before_they_are_made(terms, saved, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_bytes(saved)
    edit(path, lambda about: about.update(formula=f"y ~ {terms}"))
    monkeypatch.delattr(coding, "_materialize")
    with pytest.raises(ValueError, match=r"1 to 100 are allowed|limit is 100"):
        fp.AMCEM().fit(f"y ~ {terms}", TABLE)
    with pytest.raises(ValueError, match=r"1 to 100 are allowed|limit is 100"):
        fp.load(path).predict(TABLE)
