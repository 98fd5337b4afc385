"""Values that stay where they were made, and the one map that threads or Dask workers run on them.

A pass never changes its inputs. So Dask can repeat whatever a lost worker held, to the same result.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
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
    """One value for each of `size` blocks of subjects.

    With a `client`, which is a `Cluster` of `fitting/cluster.py`, a pass leaves futures.
    """

    shares: list[Any]
    client: Any
    size: int

    @classmethod
    def of(cls, values: Sequence[Any], client: Any, n_shares: int | None = None) -> "Held":
        """Halved again and again, as `summed` does, so the number of shares changes no sum."""
        if n_shares is None:
            n_shares = _n_shares(client.n_threads() if client else n_cores(), len(values))
        parts = [list(values)]
        while len(parts) < n_shares:
            parts = [half for each in parts for half in _halves(each)]
        return cls([*map(_Share, parts)], client, len(values))

    def sweep(self, function: Callable[..., Any], *others: "Held | None") -> tuple[Any, "Held"]:
        """`function(value, *others)` gives a result to be `added`, and a value to be held."""
        if self.client is None:
            shares = in_parallel(lambda row: _sweep(function, *row), self._beside(others))
            totals = [share.total for share in shares]
        else:
            n_threads, held = self.client.n_threads(), [*filter(None, (self, *others))]
            wanted = max(_n_shares(n_threads, self.size), *(len(each.shares) for each in held))
            for each in held:
                each._halve_until(wanted)
            work = partial(_sweep_on_worker, function)
            shares, totals = self.client.map(work, self._beside(others))
        return summed(totals), Held(shares, self.client, self.size)

    def total(self, function: Callable[..., Any], *others: "Held | None") -> Any:
        return self.sweep(lambda *values: (function(*values), None), *others)[0]

    def each(self, function: Callable[..., Any], *others: "Held | None") -> list[Any]:
        """The results, in the blocks' order."""
        return self.total(lambda *values: [function(*values)], *others)

    def map(self, function: Callable[..., Any], *others: "Held | None") -> "Held":
        return self.sweep(lambda *values: (None, function(*values)), *others)[1]

    def _beside(self, others: Sequence["Held | None"]) -> list[tuple[Any, ...]]:
        blank = [None] * len(self.shares)
        return [
            *zip(self.shares, *(each.shares if each else blank for each in others), strict=True)
        ]

    def _halve_until(self, n_shares: int) -> None:
        """For a cluster that has grown. The values stay the same, so it is done in place."""
        while len(self.shares) < n_shares:
            table = [(share, side) for share in self.shares for side in (0, 1)]
            self.shares[:] = self.client.map(_half, table)[0]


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


def _n_shares(n_threads: int, n_blocks: int) -> int:
    return min(_SHARES_A_THREAD * max(n_threads, 2), n_blocks)


def _half(share: _Share, side: int) -> _Share:
    return _Share(_halves(share.values)[side])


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


def _size(value: Any) -> int:
    if attrs.has(type(value)):
        value = attrs.astuple(value, recurse=False)
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.nbytes if isinstance(value, np.ndarray) else sys.getsizeof(value)
