"""A Dask cluster, as a pass over the blocks uses it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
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

    def __attrs_post_init__(self) -> None:
        self.code.check_workers(self.client)

    def n_threads(self) -> int:
        """Of the workers that it has now."""
        with self._connected():
            return sum(self.client.nthreads().values())

    def map(
        self, function: Callable[..., Any], table: list[tuple[Any, ...]]
    ) -> tuple[list[Any], list[Any]]:
        """Futures of `function(*row)` for each row of the table, and each one's `total`.

        Idle workers steal tasks, by how long those of their key take. None is tied to a worker,
        since Dask would leave it waiting for ever once all the workers had been replaced.
        """
        import dask

        parcel, columns = Parcel(self.code, function), map(list, zip(*table, strict=True))
        # The rows go through the scheduler on purpose: what is scattered cannot be repeated.
        quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"})
        with quiet, self._connected():
            futures = self.client.map(parcel, *columns, key="fpmodel", pure=False)
            totals = self.client.map(attrgetter("total"), futures, key="total", pure=False)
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
    return attrs.evolve(algorithm, problem=algorithm.problem.here())
