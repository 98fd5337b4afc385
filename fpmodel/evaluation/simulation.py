"""Data with a known truth: the paper's design, or the user's own."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from attrs.converters import optional
from attrs.validators import in_

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator, root_seed
from fpmodel.base.sizes import MAX_TIMES, check_entries, check_length
from fpmodel.base.validators import between, role, whole
from fpmodel.compiled.threads import use_threads
from fpmodel.data.formula.sides import Formula
from fpmodel.data.training import prepare
from fpmodel.data.units import ids_of
from fpmodel.evaluation import paper_design, true_columns, true_link, true_terms
from fpmodel.evaluation.paper_design import DESIGNS, EFFECTS
from fpmodel.evaluation.true_columns import Draws, as_dict
from fpmodel.evaluation.true_curves import Curve, Kernel, TrueCurves
from fpmodel.model.likelihoods import Likelihood, ProbitLink
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import Parameters

FORMULA = "y ~ x"


def _as_floats(values: Any, name: str = "times") -> Floats:
    check_length(name, values)
    return np.atleast_1d(values).astype(float)


def _as_kinds(terms: str | Iterable[str]) -> tuple[str, ...]:
    given = [terms] if isinstance(terms, str) else list(terms)
    if unknown := [kind for kind in given if kind not in true_terms.WRITTEN]:
        raise ValueError(f"terms must be among {list(true_terms.WRITTEN)}, not {unknown[0]!r}")
    return tuple(kind for kind in true_terms.WRITTEN if kind in given)


@attrs.frozen(kw_only=True)
class Simulation:
    """Outcomes from the `link`, at eta(t) = offset + sum_k x_k beta_k(t) + Z(t) on 0 < t <= 1.

    The defaults are the paper's design: beta_0 = -cos(2 pi t), one x ~ N(0, 1), and curves Z of
    four Fourier components with eigenvalues 1.5 decay^(j - 1). For yes/no and graded outcomes, eta
    is divided by sqrt(K(t, t)) before the noise is added, as in a fit. Fit its tables with
    `runner.fit(truth.formula, table, subject=truth.subject, domain=(0, 1),
    curves=truth.curves(table))`.

    Parameters
    ----------
    coefficients : dict, optional
        beta_k for "Intercept" and for each covariate: a function of an array of times, or a number.
    kernel : callable, optional
        K(s, t), the covariance of Z, for two arrays of times of the same shape.
    covariates, row_columns : dict
        How a column is drawn, once for each subject or once for each row: `function(rng, table)`,
        where `table` has the columns so far. A covariate that is in neither is standard normal.
    offset : str, optional
        As in a formula's `offset()`, such as "log(weeks)".
    link : Likelihood
        Any that defines `draw`, or a `Link` that defines `simulate`.
    link_parameters : dict, or sequence of float
        By name, as `Fit.intervals` gives them. One that is left out has its starting value. For an
        ordinal link, the thresholds after the first, which is 0.
    noise_variance : float
        For a link that has noise.
    design : {"regular", "truncated", "missing", "irregular"}
        The paper's R, RT, RM and IRS: the times j / n_times; those cut short; those missing at
        random; or uniform times, all different. The last three lose about one row a subject.
    n_subjects, n_times : int
    decay : float
        rho of the paper's kernel.
    effect : {"simple", "complex", "none"}
        The paper's beta_1 is 1 - 2t, -sin(4 pi t), or 0.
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
    n_times: int = attrs.field(default=12, validator=whole(2, MAX_TIMES))
    noise_variance: float = attrs.field(default=0.2, validator=between(0))
    decay: float = attrs.field(default=0.4, validator=between(0, 1))
    effect: Literal["simple", "complex", "none"] = attrs.field(
        default="simple", validator=in_(tuple(EFFECTS))
    )
    link: Likelihood = attrs.field(factory=ProbitLink, validator=role(Likelihood))
    link_parameters: true_link.Given = attrs.field(
        default=(), converter=true_link.as_given, hash=False
    )
    terms: tuple[str, ...] = attrs.field(default=(), converter=_as_kinds)
    n_curves: int = attrs.field(default=1, validator=whole(1))
    curve_variance: float = attrs.field(default=1.0, validator=between(0))
    coefficients: Mapping[str, Curve] | None = attrs.field(
        default=None, converter=optional(as_dict), hash=False
    )
    kernel: Kernel | None = None
    covariates: Draws = attrs.field(factory=dict, converter=as_dict, hash=False)
    row_columns: Draws = attrs.field(factory=dict, converter=as_dict, hash=False)
    offset: str | None = None

    def __attrs_post_init__(self) -> None:
        check_entries({"subjects": self.n_subjects, "curves": self.n_curves, "times": self.n_times})
        link, name = self.link, type(self.link).__name__
        for setting, is_idle, reason in (
            ("effect", self.coefficients is not None, "coefficients= takes its place"),
            ("decay", self.kernel is not None, "kernel= takes its place"),
            ("noise_variance", not link.has_noise, f"{name} has no noise"),
            ("offset", link.standardized, f"{name} has no unit for it"),
        ):
            if is_idle and getattr(self, setting) != attrs.fields_dict(Simulation)[setting].default:
                raise ValueError(f"leave out {setting}=, because {reason}")
        true_link.check_can_draw(link)
        true_link.encoded(link, self.link_parameters)
        read = [*link.columns, *(self._offset_formula.offset_columns if self.offset else ())]
        taken = ["Intercept", "time", "y", *self.subject, *true_terms.columns(self.terms)]
        true_columns.check(self._by_subject, self.row_columns, read, taken)
        self._curves.validate()

    @property
    def formula(self) -> str:
        """The true model, such as "y ~ x"."""
        terms = [*self._covariate_names, *(true_terms.WRITTEN[kind] for kind in self.terms)]
        terms += [f"offset({self.offset})"] if self.offset else []
        return f"y ~ {' + '.join(terms) or 1}"

    @property
    def subject(self) -> list[str]:
        """The columns that name a table's units."""
        return ["subject", "curve"][: self.n_curves]

    @property
    def parameters(self) -> dict[str, float]:
        """The likelihood's true parameters, under the names of `Fit.intervals`."""
        noise = {"noise_variance": self.noise_variance} if self.link.has_noise else {}
        return noise | true_link.by_name(self.link, self._auxiliary.link)

    def sample(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """A long table with the columns `subject`, `time`, those that are drawn, and `y`.

        `terms` add the columns `v`, `c`, and `f1` to `f10`, from which `curves` makes the curves.
        """
        rng, n_curves = generator((root_seed(seed),)), self.n_curves
        rows = paper_design.draw_times(self.design, self.n_subjects * n_curves, self.n_times, rng)
        subjects, curves = np.divmod(rows[0], n_curves)
        fixed = pd.DataFrame({"subject": np.arange(self.n_subjects)})
        fixed = true_columns.draw(self._by_subject, fixed, rng)
        columns = {**dict(zip(self.subject, (subjects, curves), strict=False)), "time": rows[1]}
        columns |= {name: fixed[name].to_numpy()[subjects] for name in self._by_subject}
        table = true_columns.draw(self.row_columns, pd.DataFrame(columns, copy=False), rng)
        true_columns.check_numbers(table, self._covariate_names)
        if self.coefficients is None and self.kernel is None and "x" in fixed:
            # The paper's curves lie in a basis, and drawing their weights is faster.
            x = fixed["x"].to_numpy(float)
            latent = paper_design.draw_latent(self._paper, self.link, x, n_curves, rows, rng)
        else:
            latent = self._curves.draw(table, rng)
        if self.terms:
            table = table.assign(**true_terms.draw(self.terms, subjects, rng))
        if self.terms or self.offset:
            latent += self._shift(table)
        table["y"] = self.link.draw_outcomes(latent, self._auxiliary, table, rng)
        return table

    def curves(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The `curves=` of a sampled table, at 101 values of s. Empty with no functional term."""
        return {"f": true_terms.curves(table)} if "functional" in self.terms else {}

    def coef(self, times: Any) -> xr.DataArray:
        """(term, time): the true coefficient curves, on the link's identified scale."""
        times, curves = _as_floats(times), self._curves
        added = true_terms.coef(self.terms, times)
        coords = {"term": [*curves.coefficients, *added], "time": times}
        return xr.DataArray(np.vstack([curves.coef(times), *added.values()]), coords, name="coef")

    def surface(self, s: Any, times: Any) -> xr.DataArray:
        """(s, time): the true surface of `functional(f)`, on the link's identified scale."""
        if "functional" not in self.terms:
            raise ValueError('there is no surface unless terms= holds "functional"')
        s, times = _as_floats(s, "s"), _as_floats(times)
        check_entries({"values of s": len(s), "times": len(times)}, copies=3)
        return xr.DataArray(true_terms.surface(s, times), {"s": s, "time": times}, name="surface")

    def covariance(self, times: Any, *, unit: str | None = None) -> xr.DataArray:
        """(time, other_time): the true covariance, on the link's identified scale.

        `unit` is as for `Fit.covariance`.
        """
        if unit not in (None, *self.subject):
            raise ValueError(f"unit must be one of {self.subject}, not {unit!r}")
        by_unit = self._curves.covariances(times := _as_floats(times))
        values = by_unit[self.subject.index(unit)] if unit else by_unit.sum(axis=0)
        return xr.DataArray(values, {"time": times, "other_time": times}, name="covariance")

    def variance_shares(self, times: Any) -> xr.DataArray:
        """(unit, time): each unit's true share of the latent curves' variance."""
        variances = self._curves.variances(times := _as_floats(times))
        coords = {"unit": self.subject, "time": times}
        return xr.DataArray(variances / variances.sum(axis=0), coords, name="variance_share")

    def log_likelihood(self, table: pd.DataFrame) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of a sampled table under the truth."""
        _, cohort, link = prepare("y ~ 1", table, self.subject, "time", self.link, (0, 1))
        rows, panel = table.iloc[cohort.positions], cohort.panel
        with use_threads(None):
            values = self._curves.log_likelihood(
                rows, panel.outcomes, self._shift(rows), link, self._auxiliary
            )
        ids = ids_of(cohort.ids, panel.nesting, 0)
        return xr.DataArray(values, {"subject": ids.to_numpy()}, name="log_likelihood")

    def _shift(self, table: pd.DataFrame) -> Floats:
        """What the offset and the further terms add to each row's latent value."""
        shift = true_terms.shift(self.terms, table)
        return shift + self._offset_formula.offsets(table).sum(axis=1) if self.offset else shift

    @property
    def _offset_formula(self) -> Formula:
        return Formula(f"y ~ offset({self.offset})")

    @property
    def _covariate_names(self) -> list[str]:
        return list(self._curves.coefficients)[1:]

    @property
    def _by_subject(self) -> Draws:
        given = *self.covariates, *self.row_columns
        others = (name for name in self._covariate_names if name not in given)
        return {**dict.fromkeys(others, true_columns.standard_normal), **self.covariates}

    @property
    def _auxiliary(self) -> Auxiliary:
        return Auxiliary(true_link.encoded(self.link, self.link_parameters), self.noise_variance)

    @property
    def _paper(self) -> Parameters:
        inner = [self.curve_variance] * (self.n_curves > 1)
        return paper_design.parameters(self.effect, self.decay, inner)

    @property
    def _curves(self) -> TrueCurves:
        given, (outer, *inner) = self.coefficients, paper_design.kernels(self._paper)
        coefficients = paper_design.coefficients(self._paper) if given is None else given
        kernels = [outer if self.kernel is None else self.kernel, *inner]
        return TrueCurves({"Intercept": 0.0, **coefficients}, kernels, self.link.standardized)
