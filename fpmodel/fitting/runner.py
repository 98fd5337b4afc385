"""The runner: a choice of components, and the calls that fit with them."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, Self

import attrs
import numpy as np
from attrs.validators import instance_of, optional

from fpmodel.amcem.constraints import SmoothnessConstraint
from fpmodel.amcem.constraints.truncation import PublishedTruncation
from fpmodel.amcem.msteps import MLStep, MStep, REMLStep
from fpmodel.amcem.samplers import Sampler
from fpmodel.amcem.starts import FlatStart, PropagationStart, Start
from fpmodel.amcem.stopping import AfterIterations, Settled, StoppingRule
from fpmodel.base.sizes import MAX_WORKERS
from fpmodel.base.validators import between, check_whole, role, whole
from fpmodel.data.joint.training import Columns
from fpmodel.data.survey import Survey
from fpmodel.fitting import limits
from fpmodel.fitting.iteration import Iteration
from fpmodel.fitting.joint.wiring import run_joint
from fpmodel.fitting.wiring import resolve, run
from fpmodel.marginal.by_visit import VisitPrior
from fpmodel.model.bases import BSplineBasis, VisitBasis
from fpmodel.model.likelihoods import GaussianLink, Likelihood, ProbitLink
from fpmodel.model.priors import Prior
from fpmodel.model.process import LatentGaussianProcess


def _own_copy(link: Any) -> Any:
    return dict(link) if isinstance(link, Mapping) else link


def _check_links(runner: Any, field: "attrs.Attribute[Any]", link: Any) -> None:
    for name, each in link.items() if isinstance(link, dict) else [("", link)]:
        if not isinstance(name, str):
            raise ValueError(f"the keys of link= are the formulas' left sides, not {name!r}")
        role(Likelihood)(runner, field, each)


@attrs.frozen(kw_only=True)
class AMCEM:
    """Adaptive Monte Carlo EM.

    The defaults are the paper's algorithm with a prior in place of its bounds, and with a start and
    a stopping rule. `as_published` is the paper's own. Swap a part with
    `attrs.evolve(runner, link=...)`.

    Parameters
    ----------
    process : LatentGaussianProcess
    link : Likelihood, or dict
        For several outcomes, a dict gives each one's link under the left side of its formula.
    prior : Prior, optional
        By default `SmoothPrior()`, or the constraint's own if one is given.
    constraint : SmoothnessConstraint, optional
        By default there is none, and the prior alone smooths.
    sampler : Sampler, optional
        By default `GibbsSampler()` for a `Link`, and `MetropolisSampler()` for other likelihoods.
    mstep : MStep
    start : Start
    stopping : StoppingRule
    max_iter : int
        The most iterations, the final E-step included. A run ends when `stopping` says so.
    n_chains : int
        Up to 64.
    n_draws : int, optional
        Draws a chain in an early E-step, up to 10,000; later ones make up to 64 times as many.
        By default from 32 for a small table to 2 for a large one, or 1 if that is dense.
    tolerance : float, optional
        The Monte Carlo error allowed. A standard error counts as 0.8 / sqrt(subjects), which is
        about that of a correlation. By default an eighth of a standard error, or a quarter for a
        table of over 262,144 rows.
    draws_megabytes : float
        The memory for `fit.draws`, up to the machine's. Past it, only the last draws of each chain
        are kept, and then fewer subjects.
    n_threads : int, optional
        By default every core. It changes no result.
    refresh : bool
        Make two Gibbs moves besides the sampler's. Each E-step first draws the latent values afresh
        given each chain's last curve, so that only the curves have to be kept. And before each
        round of draws, a subject's values are shifted together, which a sampler that takes them one
        at a time is slow to do. Turn it off to study a sampler on its own.
    exact_moments : bool
        Use the exact mean and covariance of a curve given its latent values, wherever no draw was
        rejected. That leaves the same answer with less Monte Carlo error.
    scale_gradient : bool
        Let the update of Sigma allow for the noise and thresholds being proportional to
        sqrt(K(t, t)). Without it, the steps are EM's own, and do not climb the likelihood of a
        yes/no or graded outcome.
    accelerate : bool
        Take Newton's steps, and not EM's own. That leaves the same answer after far fewer
        iterations.
    shared_noise : bool
        Let several outcomes that are seen at one visit have correlated noise. Without it, any such
        noise passes for correlation between their curves.
    """

    process: LatentGaussianProcess = attrs.field(
        factory=LatentGaussianProcess, validator=role(LatentGaussianProcess)
    )
    link: Any = attrs.field(factory=ProbitLink, converter=_own_copy, validator=_check_links)
    prior: Prior | None = attrs.field(default=None, validator=optional(role(Prior)))
    constraint: SmoothnessConstraint | None = attrs.field(
        default=None, validator=optional(role(SmoothnessConstraint))
    )
    sampler: Sampler | None = attrs.field(default=None, validator=optional(role(Sampler)))
    mstep: MStep = attrs.field(factory=MLStep, validator=role(MStep))
    start: Start = attrs.field(factory=PropagationStart, validator=role(Start))
    stopping: StoppingRule = attrs.field(factory=Settled, validator=role(StoppingRule))
    max_iter: int = attrs.field(default=500, validator=whole(1))
    n_chains: int = attrs.field(default=4, validator=whole(1, limits.MAX_CHAINS))
    n_draws: int | None = attrs.field(default=None, validator=optional(whole(1, limits.MAX_DRAWS)))
    tolerance: float | None = attrs.field(default=None, validator=optional(between(0)))
    draws_megabytes: float = attrs.field(default=100, validator=between(0))
    n_threads: int | None = attrs.field(default=None, validator=optional(whole(1, MAX_WORKERS)))
    refresh: bool = attrs.field(default=True, validator=instance_of(bool))
    exact_moments: bool = attrs.field(default=True, validator=instance_of(bool))
    scale_gradient: bool = attrs.field(default=True, validator=instance_of(bool))
    accelerate: bool = attrs.field(default=True, validator=instance_of(bool))
    shared_noise: bool = attrs.field(default=True, validator=instance_of(bool))

    @classmethod
    def as_published(cls, max_iter: int = 60, **settings: Any) -> Self:
        """The paper's Algorithm 1 with its validation function, from naive values.

        It has no fixed point, so it makes `max_iter` iterations, the final E-step included, and
        reports the last. `settings` are any other arguments of `AMCEM`.
        """
        check_whole("max_iter", max_iter, 1)
        # The paper tries for ever, but in a long run some bounds are out of reach.
        truncation = PublishedTruncation(
            "validation", 10**9, first_bounded=3, max_tries=1000, release=False
        )
        published: dict[str, Any] = {
            "process": LatentGaussianProcess(BSplineBasis(knots="even")),
            "constraint": truncation,
            "mstep": REMLStep(),
            "start": FlatStart(),
            "stopping": AfterIterations(max_iter - 1),
            **dict.fromkeys(["refresh", "exact_moments", "scale_gradient", "accelerate"], False),
        }
        return cls(max_iter=max_iter, **published | settings)

    @classmethod
    def by_visit(
        cls, link: Likelihood | None = None, by: str | None = None, **settings: Any
    ) -> Self:
        """A free effect at each visit and a free covariance between visits, with no smoothing.

        For measurements it is the mixed model for repeated measures (MMRM), fitted by REML. For
        yes/no and graded outcomes it is the multivariate probit model. Up to 20 visits may be
        numbers, dates, or labels such as "Week 8".

        Parameters
        ----------
        link : Likelihood
            By default `GaussianLink()`.
        by : str, optional
            A column, such as the arm, whose groups each get a covariance of their own.
        **settings
            Any other arguments of `AMCEM`.
        """
        if isinstance(link, str):
            raise ValueError(f"the first argument is the link. For a column, write by={link!r}")
        free: dict[str, Any] = {
            "process": LatentGaussianProcess(VisitBasis(), by=by),
            "link": GaussianLink() if link is None else link,
            "prior": VisitPrior(),
        }
        return cls(**free | settings)

    def fit(
        self,
        formula: str | Sequence[str],
        table: Any,
        *,
        subject: str | Sequence[str] = "subject",
        time: str = "time",
        seed: int | np.random.Generator | None = None,
        domain: tuple[Any, Any] | None = None,
        curves: Mapping[str, Any] | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        strata: str | None = None,
        progress: bool = True,
        checkpoint: str | PathLike[str] | None = None,
        draws_file: str | PathLike[str] | None = None,
        client: Any = None,
    ) -> Any:
        """Fit the model. Ctrl-C returns the fit so far, marked as not converged.

        It returns a `Fit`, or a `JointFit` if `link` is a dict.

        Parameters
        ----------
        formula : str or list of str
            Such as "y ~ age * sex". Each term gets a coefficient curve, but `constant(x)` gets one
            number and `functional(x)` a surface, and `offset(log(x))` is added as it stands.
            `s(x)` is a smooth effect, `(x | id)` a random slope, and `(1 | item)` a crossed unit.
            In a list, the formulas after the first are for the link's parameters, as in
            "noise ~ arm". With several outcomes, each has its formula in the list, and
            `current(y)` is another's latent value. A formula is evaluated as code.
        table : pandas, polars or Arrow table
            One row for each observation. A covariate may change within a subject.
        subject : str or list of str
            The column of ids. A list such as ["id", "day"] names nested units, outermost first,
            each of which gets its own curve and covariance.
        time : str
            The column of times, which are numbers, dates or durations.
        seed : int or numpy.random.Generator, optional
        domain : (low, high), optional
            The range of the curves. By default, that of the times.
        curves : dict, optional
            For each `functional(name)`, a DataFrame with the ids as its index and the values of s
            as its columns, or a DataArray (subject, s). Gaps are NaN.
        cluster : str, optional
            A column that names the independent unit, if that is larger than a subject. It changes
            no estimate, but standard errors and resamples follow it.
        weights : str, optional
            A column with each outermost unit's sampling weight. The fit and its averages then
            describe the weighted population. Only the weights' ratios matter.
        strata : str, optional
            A column of the strata within which the clusters, or else the subjects, were sampled.
            The same label of a cluster in two strata names two clusters.
        progress : bool
            Show the phase and the iteration.
        checkpoint : path, optional
            Save the run here as it goes. If the file exists, go on from it to the same answer.
        draws_file : path, optional
            A new netCDF file that takes every draw. `fit.draws` then reads from it.
        client : distributed.Client, optional
            A Dask cluster that holds the rows and does the work on them. The answer is the same.
        """
        iterations = self.iterate(
            formula,
            table,
            subject=subject,
            time=time,
            seed=seed,
            domain=domain,
            curves=curves,
            cluster=cluster,
            weights=weights,
            strata=strata,
            progress=progress,
            checkpoint=checkpoint,
            draws_file=draws_file,
            client=client,
        )
        return deque(iterations, maxlen=1)[0].fit()

    def iterate(
        self,
        formula: str | Sequence[str],
        table: Any,
        *,
        subject: str | Sequence[str] = "subject",
        time: str = "time",
        seed: int | np.random.Generator | None = None,
        domain: tuple[Any, Any] | None = None,
        curves: Mapping[str, Any] | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        strata: str | None = None,
        progress: bool = False,
        checkpoint: str | PathLike[str] | None = None,
        draws_file: str | PathLike[str] | None = None,
        client: Any = None,
    ) -> Iterator[Iteration]:
        """Run as `fit` does, and yield every iteration. The arguments are `fit`'s.

        Each has a `number`, a `phase`, the `history` so far, its own `draws`, and `fit()`, which
        gives the fit as if the run had ended there. The last has the phase "final". Trial runs that
        choose the smoothing are not yielded.
        """
        if client is not None and not (hasattr(client, "map") and hasattr(client, "gather")):
            raise ValueError(f"client must be a dask.distributed.Client, not {client!r}")
        if isinstance(self.link, dict):
            columns = Columns(subject, time, domain, curves, cluster, Survey(weights, strata))
            return run_joint(
                self, formula, table, columns, seed, progress, checkpoint, draws_file, client
            )
        schema, cohort, runner = resolve(
            self, formula, table, subject, time, domain, curves, cluster, Survey(weights, strata)
        )
        return run(runner, schema, cohort, seed, progress, checkpoint, draws_file, client)
