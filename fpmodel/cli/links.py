"""The options that choose the likelihood."""

import argparse
import re
from typing import Any

from fpmodel.cli.options import labels, number, text, whole
from fpmodel.model.likelihoods import (
    BinomialLink,
    GammaLink,
    GaussianLink,
    HazardLink,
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
    "hazard": (HazardLink, ("event_time",)),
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
    add(
        "--link",
        choices=LINKS,
        action="append",
        help="default: probit, or gaussian with --by-visit; for several outcomes, one for each "
        "formula in turn",
    )
    add("--noise", choices=_NOISES, help="ordinal, gaussian and tobit; default: gaussian")
    add("--levels", type=_levels, metavar="A,B,...", help="the outcome's labels, lowest first")
    for side in ("lower", "upper"):
        add(f"--{side}", type=_limit, metavar="LIMIT", help="tobit: a number or a column")
    add("--trials", type=_trials, metavar="N", help="binomial: a number or a column")
    add("--zero-inflated", action="store_true", default=None, help="counts and gamma: extra zeros")
    add("--event-time", type=text, metavar="COLUMN", help="hazard: of the event or its censoring")
    add("--independent-noise", action="store_true", help="several outcomes share none at a visit")


def links_asked(options: argparse.Namespace) -> list[Likelihood]:
    """One for each --link. An option goes to every link that takes it."""
    names = options.link or ["gaussian" if options.by_visit else "probit"]
    accepted, shown = [option for name in names for option in LINKS[name][1]], " or ".join(names)
    if options.noise and set(names) <= {"probit", "logit"}:
        raise ValueError(
            f"--noise does not go with --link {shown}; for a binary outcome, probit has "
            "Gaussian noise and logit has logistic noise"
        )
    for option in (option for _, each in LINKS.values() for option in each):
        if option not in accepted and getattr(options, option) is not None:
            others = " or ".join(other for other, (_, each) in LINKS.items() if option in each)
            raise ValueError(
                f"--{option.replace('_', '-')} does not go with --link {shown}; try {others}"
            )
    for option in ("lower", "upper", "trials", "levels"):
        if accepted.count(option) > 1 and getattr(options, option) is not None:
            raise ValueError(
                f"--{option} would go to {accepted.count(option)} of the links: fit in Python, "
                "where each link has its own"
            )
    if "trials" in accepted and options.trials is None:
        raise ValueError("--link binomial needs --trials: a column, or one number for all")
    if "event_time" in accepted and options.event_time is None:
        raise ValueError("--link hazard needs --event-time, the column of the event's time")
    if options.independent_noise and len(names) == 1:
        raise ValueError("--independent-noise goes with several outcomes")
    return [_link(name, options) for name in names]


def _link(name: str, options: argparse.Namespace) -> Likelihood:
    kind, accepted = LINKS[name]
    if name == "hazard":
        return HazardLink(options.event_time)
    settings = vars(options) | {"noise": _NOISES[options.noise or "gaussian"]}
    link = kind(**{each: settings[each] for each in accepted if each != "zero_inflated"})
    return ZeroInflated(link) if options.zero_inflated and "zero_inflated" in accepted else link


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
