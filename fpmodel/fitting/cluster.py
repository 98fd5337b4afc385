"""A Dask cluster, as a pass over the blocks uses it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

import attrs

from fpmodel.amcem.algorithm import Algorithm
from fpmodel.amcem.estep.chains import HeldChains
from fpmodel.amcem.trajectory import Trajectory
from fpmodel.base.warnings import warn
from fpmodel.fitting.workers import Code, Parcel


class ClusterClosedError(ConnectionError):
    """The client has closed or lost its scheduler, and so all that the workers held."""


@attrs.frozen(eq=False)
class Cluster:
    """A `client` whose workers must have this `code`."""

    client: Any
    code: Code

    def threads(self) -> list[str]:
        """The address of each thread's worker, as they are now."""
        with self._connected():
            workers = sorted(self.client.nthreads().items())
        return [address for address, count in workers for _ in range(count)]

    def map(
        self, function: Callable[..., Any], table: list[tuple[Any, ...]], threads: list[str]
    ) -> tuple[list[Any], list[Any]]:
        """Futures of `function(*row)` for each row of the table, and each one's `total`.

        The rows are dealt out in order. Left to itself, Dask would keep them where their inputs
        are, and a worker that came late would get none.
        """
        import dask

        parcel, count, futures = Parcel(self.code, function), len(table), []
        homes = [threads[row * len(threads) // count] if threads else None for row in range(count)]
        # The rows go through the scheduler on purpose: what is scattered cannot be repeated.
        quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"})
        with quiet, self._connected():
            for home, rows in groupby(zip(homes, table, strict=True), itemgetter(0)):
                columns = map(list, zip(*(row for _, row in rows), strict=True))
                where = {"workers": [home], "allow_other_workers": True} if home else {}
                futures += self.client.map(parcel, *columns, key="fpmodel", pure=False, **where)
            totals = self.client.map(attrgetter("total"), futures, key="fpmodel", pure=False)
            return futures, self.client.gather(totals)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Dask raises many kinds of error once its client has closed."""
        try:
            if self.client.status != "running":
                raise ConnectionError
            yield
        except Exception as error:
            if self.client.status == "running":
                raise
            raise ClusterClosedError("the Dask client has closed") from error


def brought_here(trajectory: Trajectory) -> Trajectory:
    """The same run without its cluster. Its chains were lost with that, and begin again."""
    state = attrs.evolve(trajectory.state, chains=HeldChains())
    return attrs.evolve(trajectory, algorithm=without_cluster(trajectory.algorithm), state=state)


def without_cluster(algorithm: Algorithm) -> Algorithm:
    warn("the Dask client has closed, so the rest of the work is done here", UserWarning)
    return attrs.evolve(algorithm, problem=attrs.evolve(algorithm.problem, client=None))
