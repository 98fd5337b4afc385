"""The design of a formula for one of the likelihood's parameters, such as "noise ~ arm"."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.coding import Coding, finite
from fpmodel.data.covariates import Covariates, changes
from fpmodel.data.formula.expression import Expression
from fpmodel.data.formula.sides import Formula
from fpmodel.data.orthonormal import orthonormalizer


@attrs.frozen(eq=False)
class ParameterDesign:
    """The fit sees its columns centred over the rows, and orthonormal.

    Attributes
    ----------
    terms : the names of the formula's columns, of which the intercept is the first
    transform : takes the average row's parameter and those columns' coefficients to the terms'
    """

    formula: Formula
    known: Covariates
    terms: list[str]
    transform: Floats

    @classmethod
    def learn(
        cls, formula: Formula, known: Covariates, owners: Ints
    ) -> tuple["ParameterDesign", Floats]:
        """With the design of the training rows, whose subjects are the `owners`."""
        coding, matrix = Coding.learn(formula, known)
        terms = list(coding.spec.column_names)
        values = finite(matrix, terms)
        coding.refuse_pooled_transforms(known, values, terms)
        values = values if known.has_changing else values[owners]
        transform = orthonormalizer(values, [f"{formula.outcome_name} ~ {term}" for term in terms])
        return cls(formula, known, terms, transform), values @ transform[:, 1:]

    @property
    def name(self) -> str:
        return self.formula.outcome_name

    def columns(self, covariates: pd.DataFrame) -> Floats:
        return finite(self._coding.columns(covariates), self.terms) @ self.transform[:, 1:]

    @cached_property
    def _coding(self) -> Coding:
        return Coding.learn(self.formula, self.known)[0]


def refuse_unknown_parameters(formula: Formula, names: Sequence[str], owner: str) -> None:
    """`names` are those that the likelihood called `owner` has."""
    given = [part.outcome_name for part in formula.of_parameters]
    for name in given:
        if name not in names:
            choice = f"Its own are {', '.join(names)}" if names else "It has none"
            raise ValueError(
                f"{name!r} is no parameter of {owner}. {choice}. The first formula is the "
                "outcome's, and each of the others is a parameter's"
            )
        if given.count(name) > 1:
            raise ValueError(f"{name!r} has two formulas: join their terms with +")


def with_free_first_threshold(formula: Formula, rows: pd.DataFrame, time: str) -> Formula:
    """The first threshold stays at 0, so what would move it must move the mean instead.

    The curves do so for their own covariates and for time. Any other term becomes a constant one.
    """
    added = []
    for part in (each for each in formula.of_parameters if each.outcome_name == "thresholds"):
        new = {name for name in part.covariates if name not in formula.mean_covariates}
        new = {name for name in new if changes(rows[name], pd.factorize(rows[time])[0]).size}
        for factors in map(part.right.factors, part.right.terms):
            if any(new & set(factor.columns) for factor in factors):
                added.append(f" + constant({':'.join(map(_written, factors))})")
    return attrs.evolve(formula, text=formula.text + "".join(added)) if added else formula


def _written(factor: Expression) -> str:
    is_odd_name = factor.label == factor.column and not factor.label.isidentifier()
    return f"`{factor.label}`" if is_odd_name else factor.label
