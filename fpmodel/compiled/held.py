"""Values that stay where they were made, and the one map that threads or Dask workers run on them.

A pass never changes its inputs. So Dask can repeat whatever a lost worker held, to the same result.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import attrs
import numpy as np

from fpmodel.compiled.threads import in_parallel, n_cores, serial_blas

# Enough to even out the threads' work. Each share costs Dask two tasks and one total a pass.
_SHARES_A_THREAD = 4


@attrs.frozen(eq=False)
class _Share:
    """Consecutive blocks' values, and the total of the pass that made them."""

    values: list[Any]
    total: Any = None

    def __sizeof__(self) -> int:
        """Dask moves what it takes to be small."""
        return _size(self.values)


@attrs.frozen(eq=False)
class Held:
    """One value for each block of subjects. With a Dask `client`, a pass leaves futures."""

    shares: list[Any]
    client: Any = None

    @classmethod
    def of(cls, values: Sequence[Any], client: Any, n_shares: int | None = None) -> "Held":
        """Halved again and again, as `summed` does, so the number of shares changes no sum."""
        if n_shares is None:
            n_threads = n_cores() if client is None else sum(client.nthreads().values())
            n_shares = min(_SHARES_A_THREAD * max(n_threads, 2), len(values))
        parts = [list(values)]
        while len(parts) < n_shares:
            parts = [half for each in parts for half in _halves(each)]
        return cls([*map(_Share, parts)], client)

    def sweep(self, function: Callable[..., Any], *others: "Held | None") -> tuple[Any, "Held"]:
        """`function(value, *others)` gives a result to be `added`, and a value to be held."""
        blank = [None] * len(self.shares)
        columns = [self.shares, *(each.shares if each else blank for each in others)]
        if self.client is None:
            shares = in_parallel(lambda row: _sweep(function, *row), [*zip(*columns, strict=True)])
            totals = [share.total for share in shares]
        else:
            shares = _submit(self.client, partial(_sweep_on_worker, function), columns)
            totals = self.client.gather(_submit(self.client, attrgetter("total"), [shares]))
        return summed(totals), Held(shares, self.client)

    def total(self, function: Callable[..., Any], *others: "Held | None") -> Any:
        return self.sweep(lambda *values: (function(*values), None), *others)[0]

    def each(self, function: Callable[..., Any], *others: "Held | None") -> list[Any]:
        """The results, in the blocks' order."""
        return self.total(lambda *values: [function(*values)], *others)

    def map(self, function: Callable[..., Any], *others: "Held | None") -> "Held":
        return self.sweep(lambda *values: (None, function(*values)), *others)[1]


def added(first: Any, second: Any) -> Any:
    """Tuples add by place and dicts by key, lists are joined, and None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(added, first, second))
    if isinstance(first, dict):
        return first | {key: added(first.get(key), each) for key, each in second.items()}
    return first + second


def summed(items: Sequence[Any], function: Callable[[Any], Any] = lambda item: item) -> Any:
    """Of `function(item)`, by halves."""
    if len(items) < 2:
        return function(items[0]) if items else None
    return added(*(summed(half, function) for half in _halves(items)))


def _halves(items: Any) -> tuple[Any, Any]:
    return items[: len(items) // 2], items[len(items) // 2 :]


def _sweep(function: Callable[..., Any], share: _Share, *others: _Share | None) -> _Share:
    values: list[Any] = []

    def visit(place: int) -> Any:
        result, kept = function(*(each and each.values[place] for each in (share, *others)))
        values.append(kept)
        return result

    return _Share(values, summed(range(len(share.values)), visit))


def _sweep_on_worker(function: Callable[..., Any], *shares: Any) -> _Share:
    with serial_blas():
        return _sweep(function, *shares)


def _submit(client: Any, function: Callable[..., Any], columns: list[list[Any]]) -> list[Any]:
    import dask

    # The rows go through the scheduler on purpose: what is scattered cannot be repeated.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
        return client.map(function, *columns, key="fpmodel", pure=False)


def _size(value: Any) -> int:
    if attrs.has(type(value)):
        value = attrs.astuple(value, recurse=False)
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.nbytes if isinstance(value, np.ndarray) else sys.getsizeof(value)
