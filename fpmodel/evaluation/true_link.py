"""A simulation's likelihood, and the true values of its parameters."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods import Likelihood, Link
from fpmodel.model.likelihoods.auxiliary import SCALES

Given = Mapping[str, float] | tuple[float, ...]
_RANGES = {None: "a finite number", "log": "a number above 0", "logit": "a number between 0 and 1"}


def as_given(values: Mapping[str, float] | Iterable[float]) -> Given:
    if not isinstance(values, Iterable):
        raise ValueError(
            f'link_parameters must be a dict such as {{"size": 3}}, or thresholds, not {values!r}'
        )
    return dict(values) if isinstance(values, Mapping) else tuple(values)


def check_can_draw(link: Likelihood) -> None:
    if isinstance(link, Link):
        method = "simulate(latent, parameters, table)"
        can_draw = type(link).simulate is not Link.simulate
    else:
        method, can_draw = "draw(latent, rows, rng, ...)", link.defines("draw")
    if not can_draw:
        raise ValueError(f"{type(link).__name__} needs a method {method} to simulate outcomes")


def encoded(link: Likelihood, given: Given) -> Floats:
    """As `Parameters.link` holds them, each on the scale on which it is estimated."""
    if isinstance(link, Link) and not isinstance(given, Mapping) and (given or link.increasing):
        return _in_order(link, given)
    owner, names = type(link).__name__, list(link.parameters)
    choice = f"Its own are {', '.join(names)}" if names else "It has no named ones"
    if given and not isinstance(given, Mapping):
        raise ValueError(f"link_parameters must be a dict by name for {owner}. {choice}")
    for name in (name for name in given if name not in names):
        noise = ", and the noise is set by noise_variance=" * link.has_noise
        raise ValueError(f"{name!r} is no parameter of {owner}. {choice}{noise}")
    named: dict[str, Any] = {**link.parameters, **(given if isinstance(given, Mapping) else {})}
    values = tuple(_on_scale(link, name, value) for name, value in named.items())
    return _in_order(link, values)


def by_name(link: Likelihood, values: Floats) -> dict[str, float]:
    """The `encoded` values as `Fit.intervals` gives them, but for a threshold that is fixed."""
    if link.has_noise:
        free = list(link.thresholds(values).items())[-len(values) :] if values.size else []
        return {f"threshold[{name}]": value for name, value in free}
    named = zip(link.parameters, values, strict=True)
    return {name: float(SCALES[link.scales.get(name)].back(value)) for name, value in named}


def _on_scale(link: Likelihood, name: str, value: Any) -> float:
    scale = None if link.has_noise else link.scales.get(name)
    with np.errstate(all="ignore"):
        result = SCALES[scale].forward(float(value)) if isinstance(value, Real) else np.nan
    if not np.isfinite(result):
        raise ValueError(f"the parameter {name!r} must be {_RANGES[scale]}, not {value!r}")
    return float(result)


def _in_order(link: Likelihood, given: tuple[float, ...]) -> Floats:
    values = np.array(given, dtype=float)
    if link.event_labels is not None:
        needed = len(link.event_labels) - 2
        if len(values) != needed or np.any(np.diff(values, prepend=0) <= 0):
            raise ValueError(
                f"link_parameters must be {needed} increasing thresholds above 0 for these "
                f"levels, not {given}"
            )
    return values
