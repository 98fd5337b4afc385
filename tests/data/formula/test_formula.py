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


def test_terms_with_a_bar_are_read_apart_from_the_others():
    formula = Formula("y ~ x + (1 + log(price) | `shop id`) + (x + z)**2 + (1|item)")
    assert formula.right.bars == [("1 + log(price)", "shop id"), ("1", "item")]
    assert (formula.mean_covariates, formula.variance_covariates) == (["x", "z"], ["price"])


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
