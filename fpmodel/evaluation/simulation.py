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
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Panel
from fpmodel.data.training import prepare
from fpmodel.data.units import ids_of
from fpmodel.evaluation import true_terms
from fpmodel.marginal import importance
from fpmodel.model.bases import Basis
from fpmodel.model.likelihoods import Link, ProbitLink
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import LevelCovariance, Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.model.simulation import draw_latent
from fpmodel.results.curves import unit_shares

DESIGNS = ("regular", "truncated", "missing", "irregular")
FORMULA = "y ~ x"
# Weights of beta_1 on `_TrueBasis`; beta_0 is always -cos(2 pi t).
_EFFECTS = {"simple": [0, 0, 0, 0, 1, 0], "complex": [0, 0, 0, -1, 0, 0], "none": [0] * 6}


class _TrueBasis(Basis):
    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        if derivative:
            raise NotImplementedError("the true curves are only evaluated")
        angle = 2 * np.pi * times
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)]
        return np.column_stack([*waves, 1 - 2 * times, np.ones_like(times)])


_PROCESS = LatentGaussianProcess(_TrueBasis(), pointwise=True)
# The true curves depend on no data.
_NO_SUBJECTS = Panel(np.zeros(1, np.int64), np.empty(0), np.empty(0), np.empty((0, 2)))


def _as_floats(values: Any) -> Floats:
    return np.atleast_1d(values).astype(float)


def _as_kinds(terms: str | Iterable[str]) -> tuple[str, ...]:
    given = [terms] if isinstance(terms, str) else list(terms)
    if unknown := [kind for kind in given if kind not in true_terms.WRITTEN]:
        raise ValueError(f"terms must be among {list(true_terms.WRITTEN)}, not {unknown[0]!r}")
    return tuple(kind for kind in true_terms.WRITTEN if kind in given)


@attrs.frozen(kw_only=True)
class Simulation:
    """The paper's design: W(t) = -cos(2 pi t) + x beta_1(t) + curve + noise, with x ~ N(0, 1).

    The curves have four Fourier components with eigenvalues 1.5 decay^(j - 1). Fit its tables with
    `runner.fit(truth.formula, table, subject=truth.subject, domain=(0, 1),
    curves=truth.curves(table))`.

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
    n_curves : int
        For each subject. Several are numbered in the column `curve`, and nested in the subject.
    curve_variance : float
        Each of several curves adds a + b (1 - 2t) to its subject's. This is the variance of both.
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
    n_curves: int = attrs.field(default=1, validator=whole(1))
    curve_variance: float = attrs.field(default=1.0, validator=between(0))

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

    @property
    def subject(self) -> list[str]:
        """The columns that name a table's units."""
        return ["subject", "curve"][: self.n_curves]

    def sample(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """A long table with the columns `subject`, `time`, `x` and `y`.

        `terms` add the columns `v`, `c`, and `f1` to `f10`, from which `curves` makes the curves.
        """
        rng, truth = generator((root_seed(seed),)), self._truth
        curves, times = self._times(rng)
        x, owners = rng.standard_normal(self.n_subjects), np.arange(self.n_subjects)
        owners = np.repeat(owners, self.n_curves)
        offsets = offsets_of(np.bincount(curves, minlength=len(owners)))
        design = np.column_stack([np.ones_like(x), x])[owners]
        nesting = Nesting.of(tuple(self.subject), owners[None][: self.n_curves - 1])
        panel = Panel(offsets, times, np.empty(len(times)), design, nesting=nesting)
        latent = draw_latent(Problem(_PROCESS, self.link, panel), truth, rng)
        subjects = owners[curves]
        ids = dict(zip(self.subject, (subjects, curves % self.n_curves), strict=False))
        table = pd.DataFrame({**ids, "time": times, "x": x[subjects]}, copy=False)
        if self.terms:
            table = table.assign(**true_terms.draw(self.terms, subjects, rng))
            latent += true_terms.shift(self.terms, table)
        table["y"] = self.link.draw_outcomes(latent, Auxiliary.typical(truth), table, rng)
        return table

    def curves(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The `curves=` of a sampled table, at 101 values of s. Empty with no functional term."""
        return {"f": true_terms.curves(table)} if "functional" in self.terms else {}

    def coef(self, times: Any) -> xr.DataArray:
        """(term, time): the true coefficient curves, on the link's identified scale."""
        times = _as_floats(times)
        values = self._problem.coef(times, self._truth)
        added = true_terms.coef(self.terms, times)
        coords = {"term": ["Intercept", "x", *added], "time": times}
        return xr.DataArray(np.vstack([values, *added.values()]), coords, name="coef")

    def surface(self, s: Any, times: Any) -> xr.DataArray:
        """(s, time): the true surface of `functional(f)`, on the link's identified scale."""
        if "functional" not in self.terms:
            raise ValueError('there is no surface unless terms= holds "functional"')
        s, times = _as_floats(s), _as_floats(times)
        return xr.DataArray(true_terms.surface(s, times), {"s": s, "time": times}, name="surface")

    def covariance(self, times: Any, *, unit: str | None = None) -> xr.DataArray:
        """(time, other_time): the true covariance, on the link's identified scale.

        `unit` is as for `Fit.covariance`.
        """
        if unit not in (None, *self.subject):
            raise ValueError(f"unit must be one of {self.subject}, not {unit!r}")
        times, level = _as_floats(times), self.subject.index(unit) if unit else None
        values = self._problem.covariance(times, self._truth, unit=level)
        return xr.DataArray(values, {"time": times, "other_time": times}, name="covariance")

    def variance_shares(self, times: Any) -> xr.DataArray:
        """(unit, time): each unit's true share of the latent curves' variance."""
        times = _as_floats(times)
        shares = unit_shares(self._problem, times)(self._truth)
        return xr.DataArray(shares, {"unit": self.subject, "time": times}, name="variance_share")

    def log_likelihood(self, table: pd.DataFrame) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of a sampled table under the truth."""
        schema, cohort, link = prepare(FORMULA, table, self.subject, "time", self.link, (0, 1))
        coef = np.linalg.solve(schema.design.to_terms, self._truth.coef)
        panel, truth = cohort.panel, attrs.evolve(self._truth, coef=coef)
        if self.terms:
            shift = true_terms.shift(self.terms, table.iloc[cohort.positions])
            panel = attrs.evolve(panel, offset_terms=shift[:, None])
        with use_threads(None):
            values = importance.log_likelihood(Problem(_PROCESS, link, panel), truth)
        ids = ids_of(cohort.ids, panel.nesting, 0)
        return xr.DataArray(values, {"subject": ids.to_numpy()}, name="log_likelihood")

    @property
    def _problem(self) -> Problem:
        return Problem(_PROCESS, self.link, _NO_SUBJECTS)

    @property
    def _truth(self) -> Parameters:
        coef = np.array([[-1, 0, 0, 0, 0, 0], _EFFECTS[self.effect]], dtype=float)
        # The eigenfunctions are sqrt(2) times the waves.
        of_subject = np.diag([*(2 * 1.5 * self.decay ** np.arange(4)), 0, 0])
        units = [of_subject, np.diag([0, 0, 0, 0, 1.0, 1.0]) * self.curve_variance][: self.n_curves]
        link = np.array(self.link_parameters, dtype=float)
        levels = [LevelCovariance(unit, process=np.empty(0), slopes=np.empty(0)) for unit in units]
        return Parameters.of(levels, self.noise_variance, coef=coef, link=link)

    def _times(self, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
        shape, steps = (self.n_subjects * self.n_curves, self.n_times), np.arange(self.n_times) + 1
        chances = 0.5 ** (self.n_times - steps)
        chances /= chances.sum()
        seen = np.ones(shape, dtype=bool)
        if self.design == "missing":
            seen = rng.random(shape) < chances @ steps / self.n_times
        elif self.design != "regular":
            seen = steps <= rng.choice(steps, (shape[0], 1), p=chances)
        curves, columns = np.nonzero(seen)
        if self.design == "irregular":
            return curves, np.sort(np.where(seen, rng.random(shape), np.inf), axis=1)[seen]
        return curves, (steps / self.n_times)[columns]
