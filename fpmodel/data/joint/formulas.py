"""Sorting a list of formulas by outcome, and matching each outcome with its link."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fpmodel.data.formula.sides import Formula, outcome_label

MAX_OUTCOMES = 8


def by_outcome(texts: Any, links: Mapping[str, Any]) -> dict[str, list[str]]:
    """For each key of `links`, in the formulas' order: its formula, and then any that follow it for
    its link's parameters."""
    if len(links) > MAX_OUTCOMES:
        raise ValueError(f"link= has {len(links)} outcomes, and the limit is {MAX_OUTCOMES}")
    keys = {outcome_label(key): key for key in links}
    if len(keys) < len(links):
        raise ValueError(f"link= gives one outcome twice, in two spellings: {list(links)}")
    groups: dict[str, list[str]] = {}
    for text in texts if isinstance(texts, list | tuple) else [texts]:
        name, last = Formula(text).outcome_name, next(reversed(groups), None)
        if name in keys and keys[name] not in groups:
            groups[keys[name]] = [text]
        elif last is not None and name in links[last].formula_names():
            groups[last].append(text)
        elif name in keys:
            raise ValueError(f"the outcome {name!r} is given twice: it takes one formula")
        else:
            raise ValueError(
                f"the formula {text!r} has no link: add {name!r} to link=, which has "
                f"{list(links)}. "
                "A formula for a link's parameter goes straight after its outcome's"
            )
    for key in links.keys() - groups.keys():
        raise ValueError(
            f"link= has {key!r}, which has no formula: add one such as '{key} ~ 1' to the list"
        )
    if len(groups) < 2:
        raise ValueError(
            "link= as a dict is for two outcomes or more: for one, pass its link alone"
        )
    return groups


def refuse_several(texts: Any, link: Any, columns: Collection[str]) -> None:
    """A second outcome's formula, where there is only one `link`."""
    for text in texts[1:] if isinstance(texts, list | tuple) else ():
        formula, first = Formula(text), Formula(texts[0]).outcome_name
        is_of_table = set(formula.outcome_columns) <= set(columns)
        if is_of_table and not {first, formula.outcome_name} & set(link.formula_names()):
            raise ValueError(
                f"{text!r} is for a second outcome, so each needs its link, as in "
                f"link={{{first!r}: ..., {formula.outcome_name!r}: ...}}"
            )


def sources_of(formulas: Sequence[Formula]) -> list[list[int]]:
    """For each formula, the outcomes that it names in current(). Refuses what a joint fit lacks."""
    names, result = [each.outcome_name for each in formulas], []
    for formula in formulas:
        for bar in formula.right.bars:
            raise ValueError(
                f"a fit of several outcomes has no random slopes or crossed units: drop {bar}"
            )
        for other in formulas:
            if other is not formula and formula.outcome_name in other.covariates:
                _refuse_circle(formula, other)
        if formula.currents and all(term.degree for term in formula.right.terms):
            raise ValueError(f"{formula.text!r} needs its intercept")
        named = [each.outcome for each in formula.currents]
        for name in named:
            if name not in names or name == formula.outcome_name:
                others = [each for each in names if each != formula.outcome_name]
                raise ValueError(f"current({name}) must name another outcome, one of {others}")
            if named.count(name) > 1:
                raise ValueError(f"{formula.text!r} has current({name}) twice")
            source = formulas[names.index(name)]
            if source.currents:
                raise ValueError(f"{name!r} has no curve of its own, so it has no current({name})")
            if source.right.functionals:
                raise ValueError(f"current({name}) cannot follow a formula with functional()")
        result.append([*map(names.index, named)])
    return result


def _refuse_circle(covariate: Formula, formula: Formula) -> None:
    """An outcome may explain an event as it was seen. But two curves are correlated already."""
    if not formula.currents:
        raise ValueError(
            f"{covariate.outcome_name!r} is an outcome, so it cannot be a covariate in "
            f"{formula.text!r}: drop it, since the fit learns the outcomes' correlation"
        )
