"""Calling a component's methods, and saying what is wrong with the results."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Number, Real
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.model.parameters import Parameters


class ContractError(AssertionError):
    """A component breaks the contract of its role."""


class Contract:
    """A component under check."""

    def __init__(self, component: Any, role: type) -> None:
        if not isinstance(component, role):
            raise ContractError(f"{component!r} is not an instance of a {role.__name__} class")
        self.component: Any = component
        self._role = role

    def require(self, holds: Any, message: str) -> None:
        if not holds:
            raise ContractError(f"{type(self.component).__name__}: {message}")

    @contextmanager
    def blaming(self, action: str) -> Iterator[None]:
        """Report any exception as a breach, with the original as its cause."""
        try:
            yield
        except ContractError:
            raise
        except Exception as error:
            name, kind = type(self.component).__name__, type(error).__name__
            raise ContractError(f"{name}: {action} raised {kind}: {error}") from error

    @contextmanager
    def noting(self, circumstance: str) -> Iterator[None]:
        """Add to the message of any breach."""
        try:
            yield
        except ContractError as error:
            if circumstance:
                error.args = (f"{error} ({circumstance})",)
            raise

    def get(self, name: str) -> Any:
        with self.blaming(name):
            return getattr(self.component, name)

    def call_once(self, method: str, /, *arguments: Any, **named: Any) -> Any:
        """Call a method, which must change neither its arguments nor the component."""
        given, held = _contents((arguments, named)), _contents(self.component)
        with self.blaming(method):
            result = getattr(self.component, method)(*arguments, **named)
        is_unchanged = _contents((arguments, named)) == given
        self.require(is_unchanged, f"{method} must leave its arguments unchanged")
        # An attribute that is new may be a cache, so only those already there are compared.
        now = _contents(self.component)
        kept = all(now.get(name) == value for name, value in held.items())
        self.require(kept, f"{method} changed the component, which must keep no state")
        return result

    def call(self, method: str, /, *arguments: Any, **named: Any) -> Any:
        """As `call_once`, and a second call must give the same result."""
        again = [copy.deepcopy(a) if isinstance(a, np.random.Generator) else a for a in arguments]
        result = self.call_once(method, *arguments, **named)
        self.require(
            _contents(result) == _contents(self.call_once(method, *again, **named)),
            f"{method} is not reproducible: the same arguments gave two results. Keep no state, "
            "and use no random numbers but those of a generator that is passed in",
        )
        return result

    def successor(self, method: str, *arguments: Any) -> "Contract":
        """The contract of the copy that a method such as `resolve` returns."""
        result = self.call_once(method, *arguments)
        self.instance(result, self._role, f"the result of {method}")
        return Contract(result, self._role)

    def instance(self, value: Any, kind: type, what: str) -> None:
        actual = type(value).__name__
        self.require(isinstance(value, kind), f"{what} must be a {kind.__name__}, not {actual}")

    def pair(self, value: Any, method: str, names: str) -> tuple[Any, Any]:
        is_pair = isinstance(value, tuple | list) and len(value) == 2
        self.require(is_pair, f"{method} must return the pair ({names})")
        return value[0], value[1]

    def array(
        self, value: Any, what: str, shape: tuple[int | None, ...], *, finite: bool = True
    ) -> Floats:
        """Require a numeric array without NaN. A size of None in `shape` is free."""
        self.instance(value, np.ndarray, what)
        self.require(value.dtype.kind in "biuf", f"{what} must hold numbers, not {value.dtype}")
        fits = value.ndim == len(shape) and all(
            size in (None, actual) for size, actual in zip(shape, value.shape, strict=True)
        )
        wanted = str(shape).replace("None", "any")
        self.require(fits, f"{what} must have shape {wanted}, not {value.shape}")
        self.require(not np.isnan(value).any(), f"{what} must not hold NaN")
        self.require(not finite or np.isfinite(value).all(), f"{what} must be finite")
        return value

    def close(self, actual: Any, expected: Any, message: str, tolerance: float = 1e-8) -> None:
        """Require agreement within `tolerance` times the largest expected value, or times 1."""
        actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
        same_shape = actual.shape == expected.shape
        self.require(same_shape, f"{message} (shape {actual.shape}, not {expected.shape})")
        size = np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
        apart = ~np.isclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=True)
        if apart.any():
            self.require(False, f"{message} ({actual[apart][0]:.6g}, not {expected[apart][0]:.6g})")

    def named_numbers(self, value: Any, message: str) -> None:
        self.require(isinstance(value, dict), message)
        for name, number in value.items():
            self.require(isinstance(name, str) and isinstance(number, Real), message)

    def memory(self, value: Any, method: str) -> None:
        self.instance(value, dict, f"memory from {method}")
        for name, each in value.items():
            self.require(
                isinstance(name, str) and np.asarray(each).dtype.kind in "biuf",
                f"memory from {method} must map names to numbers or arrays of them, so that it "
                f"can be recorded and checkpointed; {name!r} holds a {type(each).__name__}",
            )

    def parameters(self, value: Any, method: str, n_terms: int, n_basis: int) -> Parameters:
        """Require parameters that an E-step could draw at."""
        self.instance(value, Parameters, f"the parameters from {method}")
        self.array(value.coef, f"coef from {method}", (n_terms, n_basis))
        what = f"covariance from {method}"
        covariance = self.array(value.covariance, what, (n_basis, n_basis))
        self.close(covariance, covariance.T, f"{what} must be symmetric")
        smallest, largest = np.linalg.eigvalsh(covariance)[[0, -1]]
        self.require(
            largest > 0 and smallest >= -1e-8 * largest,
            f"{what} must be positive semi-definite and not zero, but its eigenvalues run from "
            f"{smallest:.3g} to {largest:.3g}",
        )
        self.require(
            0 < value.noise_variance < np.inf,
            f"noise_variance from {method} must be positive and finite, not {value.noise_variance}",
        )
        return value


def _contents(value: Any) -> dict[str, Any]:
    return dict(_leaves(value, "", ()))


def _leaves(value: Any, path: str, above: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    """Comparable copies of the data in a nested value."""
    parts: dict[Any, Any] = {}
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | pd.Categorical):
        yield path, pd.DataFrame(value).to_csv()
    elif isinstance(value, np.ndarray):
        yield (
            path,
            (value.shape, repr(value.tolist()) if value.dtype == object else value.tobytes()),
        )
    elif value is None or isinstance(value, Number | str | np.generic):
        yield path, repr(value)
    elif isinstance(value, dict | list | tuple):
        yield path, len(value)
        parts = value if isinstance(value, dict) else dict(enumerate(value))
    elif attrs.has(type(value)):
        parts = {f.name: getattr(value, f.name) for f in attrs.fields(type(value)) if f.init}
    elif not callable(value):
        parts = getattr(value, "__dict__", {})
    if id(value) not in above:
        for name, part in parts.items():
            yield from _leaves(part, f"{path}/{name}", (*above, id(value)))
