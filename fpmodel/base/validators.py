"""Validators for the settings of components."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import attrs

Validator = Callable[[Any, "attrs.Attribute[Any]", Any], None]


def check_whole(name: str, value: object, low: int, high: float = float("inf")) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == float("inf") else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def check_between(name: str, value: object, low: float, high: float = float("inf")) -> None:
    """Refuse anything but a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"above {low}" if high == float("inf") else f"between {low} and {high}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}")


def whole(low: int, high: float = float("inf")) -> Validator:
    return lambda _, field, value: check_whole(field.name, value, low, high)


def between(low: float, high: float = float("inf")) -> Validator:
    return lambda _, field, value: check_between(field.name, value, low, high)


def role(kind: type) -> Validator:
    """Require a component of the given role."""

    def check(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
        if not isinstance(value, kind):
            hint = f": write {value.__name__}()" if isinstance(value, type) else ""
            hint += ": pass an object, not its name" * isinstance(value, str)
            raise ValueError(f"{field.name} must be a {kind.__name__}, not {value!r}{hint}")

    return check
