"""The options that choose the likelihood."""

import argparse
import re
from typing import Any

from fpmodel.cli.options import labels, number, text, whole
from fpmodel.model.likelihoods import (
    BinomialLink,
    GammaLink,
    GaussianLink,
    Likelihood,
    LogitLink,
    NegativeBinomialLink,
    OrdinalLink,
    PoissonLink,
    ProbitLink,
    TobitLink,
    ZeroInflated,
)
from fpmodel.model.likelihoods.noise import GaussianNoise, LogisticNoise, Noise, StudentNoise

# Each with the options that it takes.
LINKS: dict[str, tuple[type[Likelihood], tuple[str, ...]]] = {
    "probit": (ProbitLink, ("levels",)),
    "logit": (LogitLink, ("levels",)),
    "ordinal": (OrdinalLink, ("levels", "noise")),
    "gaussian": (GaussianLink, ("noise",)),
    "tobit": (TobitLink, ("lower", "upper", "noise")),
    "poisson": (PoissonLink, ("zero_inflated",)),
    "negative-binomial": (NegativeBinomialLink, ("zero_inflated",)),
    "binomial": (BinomialLink, ("trials", "zero_inflated")),
    "gamma": (GammaLink, ("zero_inflated",)),
}
_NOISES: dict[str, Noise] = {
    "gaussian": GaussianNoise(),
    "logistic": LogisticNoise(),
    "student": StudentNoise(),
}
_NAMES = {kind.__name__: name for name, (kind, _) in LINKS.items()}
# A name in quotes is a column's.
_IN_PYTHON = re.compile(
    rf"(?<![\w'])(?:link=)?(?P<zero>ZeroInflated\((?:link=)?)?(?P<kind>{'|'.join(_NAMES)})"
    r"(?:\((?P<settings>(?:[^()]|\([^()]*\))*)\))?(?(zero)\))(?![\w'])"
)


def add_link_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the outcome").add_argument
    add("--link", choices=LINKS, help="default: probit, or gaussian with --by-visit")
    add("--noise", choices=_NOISES, help="ordinal, gaussian and tobit; default: gaussian")
    add("--levels", type=_levels, metavar="A,B,...", help="the outcome's labels, lowest first")
    for side in ("lower", "upper"):
        add(f"--{side}", type=_limit, metavar="LIMIT", help="tobit: a number or a column")
    add("--trials", type=_trials, metavar="N", help="binomial: a number or a column")
    add("--zero-inflated", action="store_true", default=None, help="counts and gamma: extra zeros")


def link_asked(options: argparse.Namespace) -> Likelihood:
    options.link = options.link or ("gaussian" if options.by_visit else "probit")
    kind, accepted = LINKS[options.link]
    if options.noise and options.link in ("probit", "logit"):
        raise ValueError(
            f"--noise does not go with --link {options.link}; for a binary outcome, probit has "
            "Gaussian noise and logit has logistic noise"
        )
    for name in (name for _, names in LINKS.values() for name in names):
        if name not in accepted and getattr(options, name) is not None:
            others = " or ".join(other for other, (_, names) in LINKS.items() if name in names)
            raise ValueError(
                f"--{name.replace('_', '-')} does not go with --link {options.link}; try {others}"
            )
    if "trials" in accepted and options.trials is None:
        raise ValueError(f"--link {options.link} needs --trials: a column, or one number for all")
    settings = vars(options) | {"noise": _NOISES[options.noise or "gaussian"]}
    link = kind(**{name: settings[name] for name in accepted if name != "zero_inflated"})
    return ZeroInflated(link) if options.zero_inflated else link


def as_options(message: str) -> str:
    """With the links that the library names, such as `BinomialLink(trials=1)`, as options."""

    def written(link: re.Match[str]) -> str:
        settings = re.findall(r"(trials|lower|upper)=([^,]+)", link["settings"] or "")
        options = [f"--link {_NAMES[link['kind']]}"]
        for name, value in settings:
            # The parser takes a value that starts with a minus for an option.
            join = "=" if value.startswith("-") else " "
            options.append(f"--{name}{join}{'COLUMN' if value == '...' else value}")
        return " ".join(options + ["--zero-inflated"] * bool(link["zero"]))

    return _IN_PYTHON.sub(written, message).replace("of ZeroInflated", "of this zero-inflated link")


def _levels(argument: str) -> list[Any]:
    """Numbers if all the labels are, and otherwise text."""
    given = labels(argument)
    numbers = [value for label in given if (value := number(label)) is not None]
    if len(numbers) < len(given):
        return given
    return [int(value) for value in numbers] if all(map(float.is_integer, numbers)) else numbers


def _limit(argument: str) -> float | str:
    value = number(argument)
    return text(argument) if value is None else value


def _trials(argument: str) -> int | str:
    return text(argument) if number(argument) is None else whole(1)(argument)
