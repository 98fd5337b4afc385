"""Saving components by name and settings, and standing in for a user's own at loading."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel import constraints, samplers
from fpmodel.data.arrays import Floats
from fpmodel.model import bases, links
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.msteps import base as mstep
from fpmodel.results.record import Record
from fpmodel.storage.plain import from_plain, to_plain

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
_CONTRACTS: dict[str, type] = {
    "basis": bases.Basis,
    "process": LatentGaussianProcess,
    "link": links.Link,
    "constraint": constraints.SmoothnessConstraint,
    "sampler": samplers.Sampler,
    "mstep": mstep.MStep,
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
        from scipy.interpolate import make_interp_spline  # slow to import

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
        return "; ".join(filter(None, [f"standing in for {self!r}", self.saved["coding"]]))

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


def _fields(component: Any) -> dict[str, str]:
    """Each setting's attribute and argument, if attrs or dataclasses wrote the constructor."""
    maker = next(kind for kind in type(component).__mro__ if "__init__" in vars(kind))
    if "__attrs_attrs__" in vars(maker):
        return {field.name: field.alias for field in attrs.fields(maker) if field.init}
    if "__dataclass_fields__" in vars(maker):
        return {field.name: field.name for field in dataclasses.fields(maker) if field.init}
    return {}


def _as_fitted(component: Any, settings: dict[str, Any]) -> Any:
    """A user's instance, with the settings that the fit had."""
    if not (fields := _fields(component)):
        return component
    given = {argument: getattr(component, name) for name, argument in fields.items()}
    if unknown := sorted(settings.keys() - given.keys() - {"basis"}):
        raise ValueError(f"{component!r} has no setting {unknown[0]!r}, which it had in the fit")
    return type(component)(**{name: settings.get(name, value) for name, value in given.items()})


def describe(component: Any) -> dict[str, Any]:
    """The class's name and those of its settings that are plain values."""
    if saved := _stands_in_for(component):
        return saved
    kind, settings = type(component), {}
    shipped = _SHIPPED.get(kind.__name__) is kind
    for name, argument in _fields(component).items():
        try:
            settings[argument] = to_plain(getattr(component, name))
        except TypeError as error:
            if shipped and name != "basis":
                raise ValueError(f"cannot save {kind.__name__}.{name}: {error}") from None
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
    about_link = {"standardized": bool(link.standardized), "coding": link.describe()}
    saved["link"] = about_link | saved["link"]
    if not saved["basis"]["shipped"]:
        observed = panel.times if panel.n_times < _TABLE_SIZE else np.empty(0)
        times = np.unique(
            [*np.linspace(0, 1, _TABLE_SIZE), *bases.time_rule(basis)[0], *np.unique(observed)]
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
    wanted = {each["class"] for each in saved.values() if not each["shipped"]}
    if unused := [one for one in own if type(one).__name__ not in wanted]:
        raise ValueError(
            "components takes instances of the fit's own classes "
            f"({', '.join(sorted(wanted)) or 'it has none'}), not {unused[0]!r}"
        )

    def build(role: str, **parts: Any) -> Any:
        name = saved[role]["class"]
        settings = {
            key: from_plain(value) for key, value in saved[role]["settings"].items()
        } | parts
        if saved[role]["shipped"]:
            if not issubclass(_SHIPPED[name], _CONTRACTS[role]):
                raise TypeError(f"{name} is no {role}")
            return _SHIPPED[name](**settings)
        for one in own:
            if type(one).__name__ == name and isinstance(one, _CONTRACTS[role]):
                return _as_fitted(one, settings)
        if role == "basis":
            return _AbsentBasis(saved[role], tree["basis"].to_dataset())
        if role == "process":
            return _AbsentProcess(**parts, saved=saved[role])
        if role == "link":
            return AbsentLink(saved[role], link_parameters, np.asarray(tree["data/outcomes"]))
        return Absent(saved[role])

    parts = {"process": build("process", basis=build("basis"))} | {r: build(r) for r in ROLES[1:]}
    _refuse_changed(parts["process"].basis, parts["link"], tree, link_parameters)
    return parts


def _refuse_changed(basis: Any, link: Any, tree: xr.DataTree, link_parameters: Floats) -> None:
    """The estimates mean nothing with a basis or a link that differs from the fitted one."""
    checks = []
    if "basis" in tree.children and not isinstance(basis, Absent):
        checks.append((basis, basis.evaluate(tree["basis/times"].values), "basis/values"))
    if "link" in tree.children and not isinstance(link, Absent):
        ends = link.intervals(tree["data/outcomes"].values, link_parameters)
        checks.append((link, np.column_stack(ends), "link/intervals"))
    for component, values, name in checks:
        if values.shape != tree[name].shape or not np.allclose(values, np.asarray(tree[name])):
            raise ValueError(
                f"{component!r} gives other values than it did in the fit: build it as it was then"
            )


def require_present(settings: dict[str, Any]) -> None:
    """Refuse to refit with a stand-in."""
    for component in (*settings.values(), settings["process"].basis):
        if saved := _stands_in_for(component):
            Absent(saved).refuse()
