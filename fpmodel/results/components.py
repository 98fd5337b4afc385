"""Saving components by name and settings, and standing in for a user's own at loading."""

from collections.abc import Sequence
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from fpmodel.data.arrays import Floats
from fpmodel.inference import constraints, mstep, samplers
from fpmodel.model import bases, links
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.results.plain import from_plain, to_plain
from fpmodel.results.record import Record

ROLES = ("process", "link", "constraint", "sampler", "mstep")
# The only classes that a file can ask for.
_SHIPPED: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(bases.BSplineBasis, bases.FourierBasis, bases.PolynomialBasis, LatentGaussianProcess),
        *(links.ProbitLink, links.OrdinalLink, links.TobitLink, mstep.MLStep, mstep.REMLStep),
        *(samplers.GibbsSampler, samplers.BlockedGibbsSampler, samplers.ExactHMCSampler),
        *(constraints.AdaptiveTruncation, constraints.KernelShrinkage, constraints.Unconstrained),
    )
}
_TABLE_SIZE = 4097


@attrs.frozen(repr=False)
class Absent:
    """A component whose class was not handed to `load`."""

    saved: dict[str, Any]

    def __repr__(self) -> str:
        return str(self.saved["text"])

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"this needs your own {self.saved['class']}, which a file cannot supply: open the "
            f"fit with fpmodel.load(path, components=[{self.saved['class']}(...)])"
        )


@attrs.frozen(repr=False, eq=False)
class _AbsentBasis(Absent, bases.Basis):
    table: xr.Dataset

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        if derivative:
            self.refuse()
        return make_interp_spline(self.table["times"].values, self.table["values"].values, k=1)(
            times
        )

    def gram(self) -> Floats:
        return self.table["gram"].values

    def roughness(self) -> Floats:
        return self.table["roughness"].values


@attrs.frozen(repr=False, eq=False)
class AbsentLink(Absent, links.Link):
    """The sample holds the rows' intervals at `fitted_at`; `outcomes` is kept for saving again."""

    fitted_at: Floats
    outcomes: Floats

    @property
    def standardized(self) -> bool:  # type: ignore[override]
        return bool(self.saved["standardized"])

    def describe(self) -> str:
        return f"standing in for {self!r}"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        self.refuse()

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        if not np.array_equal(parameters, self.fitted_at):
            self.refuse()
        return outcomes[:, 0], outcomes[:, 1]


@attrs.frozen(eq=False)
class _AbsentProcess(LatentGaussianProcess):
    saved: dict[str, Any] = attrs.field(kw_only=True)


def _stands_in_for(component: Any) -> dict[str, Any] | None:
    return component.saved if isinstance(component, Absent | _AbsentProcess) else None


def describe(component: Any) -> dict[str, Any]:
    """The class's name and those of its settings that are plain values."""
    if saved := _stands_in_for(component):
        return saved
    kind, settings = type(component), {}
    shipped = _SHIPPED.get(kind.__name__) is kind
    for field in attrs.fields(kind) if attrs.has(kind) else ():
        try:
            if field.init:
                settings[field.alias] = to_plain(getattr(component, field.name))
        except TypeError as error:
            if shipped and field.name != "basis":
                raise ValueError(f"cannot save {kind.__name__}.{field.name}: {error}") from None
    return {
        "class": kind.__name__,
        "shipped": shipped,
        "settings": settings,
        "text": repr(component),
    }


def store(record: Record) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The components' descriptions, and tables of what the results need from a user's own."""
    problem, panel = record.problem, record.sample.panel
    basis, link, tables = problem.process.basis, problem.link, {}
    saved = {role: describe(record.settings[role]) for role in ROLES}
    saved["basis"] = describe(basis)
    saved["link"] = {**saved["link"], "standardized": bool(link.standardized)}
    if not saved["basis"]["shipped"]:
        observed = panel.times if panel.n_times < _TABLE_SIZE else []
        times = np.unique(
            [*np.linspace(0, 1, _TABLE_SIZE), *bases.quadrature()[0], *np.unique(observed)]
        )
        tables["basis"] = xr.Dataset(
            {
                "times": ("point", times),
                "values": (("point", "basis"), basis.evaluate(times)),
                "gram": (("basis", "other_basis"), problem.gram),
                "roughness": (("basis", "other_basis"), problem.roughness),
            }
        )
    if not saved["link"]["shipped"]:
        ends = np.column_stack(link.intervals(panel.outcomes, record.parameters.link))
        tables["link"] = xr.Dataset({"intervals": (("row", "end"), ends)})
    return saved, tables


def restore(
    saved: dict[str, Any], tree: xr.DataTree, link_parameters: Floats, own: Sequence[Any]
) -> dict[str, Any]:
    """The components by role. A user's own come from `own`, or else are stood in for."""
    by_name = {type(component).__name__: component for component in own}
    wanted = {each["class"] for each in saved.values() if not each["shipped"]}
    if unused := [one for one in own if type(one).__name__ not in wanted]:
        raise ValueError(
            f"components takes instances of the fit's own classes ({', '.join(sorted(wanted))}), "
            f"not {unused[0]!r}"
        )

    def build(role: str, **parts: Any) -> Any:
        name = saved[role]["class"]
        settings = {
            key: from_plain(value) for key, value in saved[role]["settings"].items()
        } | parts
        if saved[role]["shipped"]:
            return _SHIPPED[name](**settings)
        if name in by_name:
            return attrs.evolve(by_name[name], **settings) if settings else by_name[name]
        if role == "basis":
            return _AbsentBasis(saved[role], tree["basis"].to_dataset())
        if role == "process":
            return _AbsentProcess(**parts, saved=saved[role])
        if role == "link":
            return AbsentLink(saved[role], link_parameters, tree["data/outcomes"].values)
        return Absent(saved[role])

    return {"process": build("process", basis=build("basis"))} | {r: build(r) for r in ROLES[1:]}


def require_present(settings: dict[str, Any]) -> None:
    """Refuse to refit with a stand-in."""
    for component in (*settings.values(), settings["process"].basis):
        if saved := _stands_in_for(component):
            Absent(saved).refuse()
