"""Changing and constant terms: their coding, their warnings and their refusals."""

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.data.tables import assert_same_panel, read
from tests.row_terms import TABLE, start_fit

pytestmark = pytest.mark.filterwarnings("error::fpmodel.DataWarning")
LOW, OFF, B = TABLE.state == "low", TABLE.state == "off", TABLE.arm == "b"


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("v", {"v": ("changing", TABLE.v)}),
        ("state", {"state[T.low]": ("changing", LOW), "state[T.off]": ("changing", OFF)}),
        (
            "v * arm",
            {
                "v": ("changing", TABLE.v),
                "arm[T.b]": ("subject", B),
                "v:arm[T.b]": ("changing", TABLE.v * B),
            },
        ),
        (
            "constant(v) + x",
            {"constant(v)": ("constant", TABLE.v), "x": ("subject", TABLE.x)},
        ),
        (
            "constant(state)",
            {
                "constant(state)[T.low]": ("constant", LOW),
                "constant(state)[T.off]": ("constant", OFF),
            },
        ),
        (
            "constant(c * arm)",
            {
                "constant(c)": ("constant", TABLE.c),
                "constant(arm)[T.b]": ("constant", B),
                "constant(c:arm)[T.b]": ("constant", TABLE.c * B),
            },
        ),
        (
            "x * constant(exp(v))",
            {
                "x": ("subject", TABLE.x),
                "constant(exp(v))": ("constant", np.exp(TABLE.v)),
                "constant(x:exp(v))": ("constant", TABLE.x * np.exp(TABLE.v)),
            },
        ),
    ],
)
def test_columns_and_their_kinds(terms, expected):
    schema, sample, link = read(f"event ~ {terms}", TABLE)
    design, panel = schema.design, sample.panel
    assert design.terms == ["Intercept", *expected]
    assert design.kinds[1:] == [kind for kind, _ in expected.values()]
    columns = np.column_stack([np.ones(len(TABLE)), *(each for _, each in expected.values())])
    both = np.hstack([panel.design[panel.owners()], panel.row_design])
    np.testing.assert_allclose(both, columns @ design.transform, atol=1e-10)
    assert_same_panel(schema.read(TABLE, link).panel, panel, atol=1e-10)


@pytest.mark.parametrize("scale", ["standardized", "link"])
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_constant_terms_are_flat_and_the_others_are_not(outcome, scale):
    fit = start_fit(f"{outcome} ~ x + v + constant(c * arm + state + v:c)")
    coef = fit.coef(scale=scale)
    assert coef.sizes["term"] == 9
    for term, curve in zip(coef["term"].values, coef.values, strict=True):
        assert (np.ptp(curve) < 1e-10) == term.startswith("constant("), term


def test_a_subjects_covariate_is_centred_with_each_subject_counted_once():
    table = TABLE[(TABLE.x > 0) | (TABLE.time < 3)]
    design = read("event ~ center(x) + center(v)", table)[0].design
    zero = design.columns(pd.DataFrame({"x": [0.0], "v": 0.0}))[0]
    np.testing.assert_allclose(
        -zero[1:], [table.groupby("subject").x.first().mean(), table.v.mean()]
    )


def test_row_order_changes_nothing_even_among_ties():
    table = pd.concat([TABLE, TABLE.iloc[:30].assign(v=0.3, state="low")])
    formula = "event ~ v + state + constant(c)"
    one, other = (
        read(formula, each)[1].panel for each in (table, table.sample(frac=1, random_state=1))
    )
    assert_same_panel(one, other)


def test_units_and_offsets_change_nothing():
    formula = "event ~ x + v + constant(c)"
    one = start_fit(formula)
    other = start_fit(formula, TABLE.assign(v=1e4 * TABLE.v + 1e6, c=TABLE.c / 1e3 - 5))
    np.testing.assert_allclose(other.coef()[1:] * [[1], [1e4], [1e-3]], one.coef()[1:], atol=1e-5)
    np.testing.assert_allclose(other.fitted(), one.fitted(), atol=1e-5)


@pytest.mark.parametrize("slip", ["Low", "low ", "l.o.w", "\N{FULLWIDTH LATIN SMALL LETTER L}ow"])
def test_near_twin_levels_are_named(slip):
    with pytest.warns(fp.DataWarning, match="of 'state' differ only in case") as caught:
        read("event ~ state", TABLE.assign(state=TABLE.state.mask(TABLE.index == 7, slip)))
    assert repr(slip) in str(caught[0].message)


@pytest.mark.parametrize("levels", [["A+", "A-", "A"], ["1.5", "15", "<15"]])
def test_signs_and_decimals_tell_levels_apart(levels):
    states = TABLE.state.map(dict(zip(["off", "low", "high"], levels, strict=True)))
    assert len(read("event ~ state", TABLE.assign(state=states))[0].design.terms) == 3


@pytest.mark.parametrize(
    ("term", "column", "slip"), [("state", TABLE.state, "lwo"), ("C(state)", LOW * 10, 100)]
)
def test_a_slip_in_a_factor_that_truly_changes(term, column, slip):
    with pytest.warns(fp.DataWarning, match=f"level {slip!r} of 'state' is in only 1 of 360 rows"):
        read(f"event ~ {term}", TABLE.assign(state=column.mask(TABLE.index == 7, slip)))


def test_a_covariate_that_changes_in_few_subjects():
    def changed_in(count):
        return TABLE.assign(x=TABLE.x + (TABLE.subject < count) * (TABLE.time == 2))

    with pytest.warns(fp.DataWarning, match=r"'x' varies within only 3 of 60 subjects \(0, 1, 2\)"):
        read("event ~ x", changed_in(3))
    assert read("event ~ x", changed_in(4))[0].design.kinds[1] == "changing"


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("time", "time"),
        ("constant(time)", r"constant\(time\)"),
        ("x + constant(x:time)", r"constant\(x:time\)"),
        ("I(time**2)", r"I\(time ?\*\* ?2\)"),
        ("x + now", "now"),
    ],
)
def test_time_is_refused_where_the_basis_spans_it(terms, named):
    with pytest.raises(ValueError, match=f"'{named}' cannot be a covariate"):
        start_fit(f"y ~ {terms}", TABLE.assign(now=TABLE.x + TABLE.time / 12))


@pytest.mark.parametrize("basis", [fp.PolynomialBasis(1), fp.FourierBasis(3)])
def test_time_is_allowed_where_it_does_not(basis):
    options = {"process": fp.LatentGaussianProcess(basis), "constraint": fp.Unconstrained()}
    # So small a basis cannot follow the subjects' curves, and the fit says so.
    with pytest.warns(fp.DataWarning, match="long runs.*an n_basis above"):
        fits = [
            start_fit(
                "y ~ constant(time)",
                TABLE.assign(y=TABLE.y + slope * TABLE.time),
                domain=(0, 6),
                **options,
            )
            for slope in (0, 0.5)
        ]
    before, after = (fit.coef(1).sel(term="constant(time)").item() for fit in fits)
    assert after - before == pytest.approx(0.5, abs=0.01)
    means = fits[1].predict(pd.DataFrame({"subject": [0]}), [1, 5])["latent"][0]
    coef = fits[1].coef([1, 5])
    np.testing.assert_allclose(means, coef[0] + coef[1] * coef["time"])


@pytest.mark.parametrize(
    ("terms", "event"),
    [
        ("v", TABLE.v > 0),
        ("constant(v)", TABLE.v > 0),
        ("constant(c)", TABLE.c > 0),
        ("state", TABLE.event & ~LOW),
    ],
)
def test_separation_names_the_term(terms, event):
    with pytest.warns(fp.DataWarning) as caught:
        fit = start_fit(f"event ~ x + {terms} + functional(f)", TABLE.assign(event=event))
    assert any(f"separated by {terms}:" in str(each.message) for each in caught)
    assert np.isfinite(fit.coef()).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("constant()", "takes terms"),
        ("constant(1)", "intercept is always a curve"),
        ("x + constant(x)", "both constant and a curve"),
        ("constant(x) + x", "both constant and a curve"),
        ("exp(constant(x))", "must be outermost"),
        ("constant(x, c)", "takes terms"),
        ("constant(nothing)", "no column 'nothing'"),
        ("constant(event)", "cannot explain itself"),
        ("0 + v", "keep the intercept"),
        ("0 + constant(x)", "keep the intercept"),
        ("v + constant(I(2 * v))", "is aliased"),
        ("v + I(v + 1)", "is aliased"),
        ("I(v - v.mean())", "depends on other"),
        ("log(v)", "infinite or undefined"),
        ("functional()", "one name"),
        ("functional(f + g)", "one name"),
        ("functional(f):x", "stands alone"),
        ("constant(functional(f))", "stands alone"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ValueError, match=message):
        read(f"event ~ {terms}", TABLE)
