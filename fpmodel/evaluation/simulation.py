"""Data from the paper's simulation design."""

from collections.abc import Iterable
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from attrs.validators import in_

from fpmodel.base.arrays import Floats, offsets_of
from fpmodel.base.seeds import generator, root_seed
from fpmodel.base.validators import between, role, whole
from fpmodel.compiled.threads import use_threads
from fpmodel.data.panel import Panel
from fpmodel.data.training import prepare
from fpmodel.evaluation import true_terms
from fpmodel.marginal import posterior
from fpmodel.model.bases import Basis
from fpmodel.model.links import Link, ProbitLink
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.model.simulation import draw_latent

DESIGNS = ("regular", "truncated", "missing", "irregular")
FORMULA = "y ~ x"
# Weights of beta_1 on `_TrueBasis`; beta_0 is always -cos(2 pi t).
_EFFECTS = {"simple": [0, 0, 0, 0, 1], "complex": [0, 0, 0, -1, 0], "none": [0, 0, 0, 0, 0]}


class _TrueBasis(Basis):
    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        if derivative:
            raise NotImplementedError("the true curves are only evaluated")
        angle = 2 * np.pi * times
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)]
        return np.column_stack([*waves, 1 - 2 * times])


_PROCESS = LatentGaussianProcess(_TrueBasis())
# The true curves depend on no data.
_NO_SUBJECTS = Panel(np.zeros(1, np.int64), np.empty(0), np.empty(0), np.empty((0, 2)))


def _as_kinds(terms: str | Iterable[str]) -> tuple[str, ...]:
    given = [terms] if isinstance(terms, str) else list(terms)
    if unknown := [kind for kind in given if kind not in true_terms.WRITTEN]:
        raise ValueError(f"terms must be among {list(true_terms.WRITTEN)}, not {unknown[0]!r}")
    return tuple(kind for kind in true_terms.WRITTEN if kind in given)


@attrs.frozen(kw_only=True)
class Simulation:
    """The paper's design: W(t) = -cos(2 pi t) + x beta_1(t) + curve + noise, with x ~ N(0, 1).

    The curves have four Fourier components with eigenvalues 1.5 decay^(j - 1). Fit its tables with
    `runner.fit(truth.formula, table, domain=(0, 1), curves=truth.curves(table))`.

    Parameters
    ----------
    design : {"regular", "truncated", "missing", "irregular"}
        The paper's R, RT, RM and IRS: the times j / n_times; those cut short; those missing at
        random; or uniform times, all different. The last three lose about one row a subject.
    n_subjects, n_times : int
    noise_variance : float
    decay : float
        rho.
    effect : {"simple", "complex", "none"}
        beta_1 is 1 - 2t, -sin(4 pi t), or 0.
    link : Link
        Any link that defines `simulate` and reads no other column.
    link_parameters : sequence of float
        For an ordinal link, the thresholds after the first, which is 0.
    terms : sequence of {"changing", "constant", "functional"}
        Further terms, on the link's identified scale. `v` changes within a subject, and has the
        curve (1 + cos(pi t)) / 2. `constant(c)` has the coefficient 0.5. `functional(f)` has the
        surface 1.5 sin(pi s) cos(pi t) + 2 (2s - 1) t. Both v and c are standard normal.
    """

    design: Literal["regular", "truncated", "missing", "irregular"] = attrs.field(
        default="regular", validator=in_(DESIGNS)
    )
    n_subjects: int = attrs.field(default=100, validator=whole(1))
    n_times: int = attrs.field(default=12, validator=whole(2))
    noise_variance: float = attrs.field(default=0.2, validator=between(0))
    decay: float = attrs.field(default=0.4, validator=between(0, 1))
    effect: Literal["simple", "complex", "none"] = attrs.field(
        default="simple", validator=in_(tuple(_EFFECTS))
    )
    link: Link = attrs.field(factory=ProbitLink, validator=role(Link))
    link_parameters: tuple[float, ...] = attrs.field(default=(), converter=tuple)
    terms: tuple[str, ...] = attrs.field(default=(), converter=_as_kinds)

    def __attrs_post_init__(self) -> None:
        link, given = self.link, np.array(self.link_parameters, dtype=float)
        if link.columns:
            raise ValueError(f"cannot simulate the columns that the link reads: {link.columns}")
        if link.event_labels is not None:
            needed = len(link.event_labels) - 2
            if len(given) != needed or np.any(np.diff(given, prepend=0) <= 0):
                raise ValueError(
                    f"link_parameters must be {needed} increasing thresholds above 0 for these "
                    f"levels, not {self.link_parameters}"
                )

    @property
    def formula(self) -> str:
        """The true model: "y ~ x", and any further terms."""
        return " + ".join([FORMULA, *(true_terms.WRITTEN[kind] for kind in self.terms)])

    def sample(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """A long table with the columns `subject`, `time`, `x` and `y`.

        `terms` add the columns `v`, `c`, and `f1` to `f10`, from which `curves` makes the curves.
        """
        rng, truth = generator((root_seed(seed),)), self._truth
        subjects, times = self._times(rng)
        x = rng.standard_normal(self.n_subjects)
        offsets = offsets_of(np.bincount(subjects, minlength=self.n_subjects))
        panel = Panel(offsets, times, np.empty(len(times)), np.column_stack([np.ones_like(x), x]))
        latent = draw_latent(Problem(_PROCESS, self.link, panel), truth, rng)
        table = pd.DataFrame({"subject": subjects, "time": times, "x": x[subjects]}, copy=False)
        if self.terms:
            table = table.assign(**true_terms.draw(self.terms, subjects, rng))
            latent += true_terms.shift(self.terms, table)
        table["y"] = self.link.simulate(latent, truth.link, table)
        return table

    def curves(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The `curves=` of a sampled table, at 101 values of s. Empty with no functional term."""
        return {"f": true_terms.curves(table)} if "functional" in self.terms else {}

    def coef(self, times: Any) -> xr.DataArray:
        """(term, time): the true coefficient curves, on the link's identified scale."""
        times = np.atleast_1d(times).astype(float)
        problem = Problem(_PROCESS, self.link, _NO_SUBJECTS)
        values = self._truth.coef @ problem.values(times, self._truth).T
        added = true_terms.coef(self.terms, times)
        coords = {"term": ["Intercept", "x", *added], "time": times}
        return xr.DataArray(np.vstack([values, *added.values()]), coords, name="coef")

    def surface(self, s: Any, times: Any) -> xr.DataArray:
        """(s, time): the true surface of `functional(f)`, on the link's identified scale."""
        if "functional" not in self.terms:
            raise ValueError('there is no surface unless terms= holds "functional"')
        s, times = (np.atleast_1d(each).astype(float) for each in (s, times))
        return xr.DataArray(true_terms.surface(s, times), {"s": s, "time": times}, name="surface")

    def covariance(self, times: Any) -> xr.DataArray:
        """(time, other_time): the true covariance, on the link's identified scale."""
        times = np.atleast_1d(times).astype(float)
        values = Problem(_PROCESS, self.link, _NO_SUBJECTS).covariance(times, self._truth)
        return xr.DataArray(values, {"time": times, "other_time": times}, name="covariance")

    def log_likelihood(self, table: pd.DataFrame) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of a sampled table under the truth."""
        schema, cohort, link = prepare(FORMULA, table, "subject", "time", self.link, (0, 1))
        coef = np.linalg.solve(schema.design.to_terms, self._truth.coef)
        panel, truth = cohort.panel, attrs.evolve(self._truth, coef=coef)
        if self.terms:
            # All that the terms add is one constant term of the row, whose coefficient is 1.
            shift = true_terms.shift(self.terms, table.iloc[cohort.positions])
            panel = attrs.evolve(panel, row_design=shift[:, None])
            truth = attrs.evolve(truth, row_coef=np.ones(1))
        with use_threads(None):
            values = posterior.log_likelihood(Problem(_PROCESS, link, panel), truth)
        return xr.DataArray(values, {"subject": cohort.ids.to_numpy()}, name="log_likelihood")

    @property
    def _truth(self) -> Parameters:
        coef = np.array([[-1, 0, 0, 0, 0], _EFFECTS[self.effect]], dtype=float)
        # The eigenfunctions are sqrt(2) times the waves.
        covariance = np.diag([*(2 * 1.5 * self.decay ** np.arange(4)), 0])
        link = np.array(self.link_parameters, dtype=float)
        return Parameters(coef, covariance, self.noise_variance, link)

    def _times(self, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
        shape, steps = (self.n_subjects, self.n_times), np.arange(1, self.n_times + 1)
        chances = 0.5 ** (self.n_times - steps)
        chances /= chances.sum()
        seen = np.ones(shape, dtype=bool)
        if self.design == "missing":
            seen = rng.random(shape) < chances @ steps / self.n_times
        elif self.design != "regular":
            seen = steps <= rng.choice(steps, (self.n_subjects, 1), p=chances)
        subjects, columns = np.nonzero(seen)
        if self.design == "irregular":
            return subjects, np.sort(np.where(seen, rng.random(shape), np.inf), axis=1)[seen]
        return subjects, (steps / self.n_times)[columns]
