import pytest

from fpmodel.data.formula.sides import Formula


@pytest.mark.parametrize(
    ("text", "outcome", "covariates"),
    [
        ("y~-1+x", ["y"], ["x"]),
        ("`a ~ b` ~ `c d` + log(`e-f`)", ["a ~ b"], ["c d", "e-f"]),
        ("I(~a & (b == '~')) ~ C(g, Treatment('k')) + np.log(x)", ["a", "b"], ["g", "x"]),
        ("Q('a b') ~ C(g, contr.sum):bs(x, df=4)", ["a b"], ["g", "x"]),
    ],
)
def test_columns_and_ordinary_formulas_need_no_trust(text, outcome, covariates):
    formula = Formula(text)
    assert (formula.outcome_columns, formula.covariates) == (outcome, covariates)
    assert formula.is_safe


@pytest.mark.parametrize(
    "text",
    [None, "y", "~ x", "1 ~ x", "y, z ~ x", "y ~ x ~ z", "y ~ (x", "y ~ .", "y ~ I(``)", "I(~y)"],
)
def test_what_is_not_a_formula_is_refused(text):
    with pytest.raises(ValueError, match="formula"):
        Formula(text)


@pytest.mark.parametrize("text", ["y ~ x + (1 | id)", "y ~ x | id"])
def test_random_effects_get_a_hint(text):
    with pytest.raises(ValueError, match="own curve needs no term"):
        Formula(text)


@pytest.mark.parametrize(
    "term", ["(price | id)", "(1 + log(price) || id)", "(1 | shop) + (0 + price | id)"]
)
def test_a_random_slope_is_not_said_to_be_covered(term):
    with pytest.raises(ValueError, match="slopes cannot be fitted") as error:
        Formula(f"y ~ price + {term}")
    assert "needs no term" not in str(error.value)


@pytest.mark.parametrize(
    "term",
    [
        "np.load(x)",
        "x.abs()",
        "I(x[0])",
        "I(np.log.__self__)",
        "I(__builtins__)",
        "I([a for a in x])",
        "I(f'{x}')",
        "log(x)(x)",
        "center(x, _state=x)",
        "center(**x)",
        "center(x == '\"')",
        "I(x + '`a`')",
    ],
)
def test_anything_else_is_refused_without_trust(term):
    formula = Formula("y ~ {" + term + "}", trusted=False)
    with pytest.raises(ValueError, match="trust_formula=True"):
        _ = formula.terms
