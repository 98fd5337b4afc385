"""Saving components by name and settings, and building them again."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.amcem import constraints, msteps, samplers, starts, stopping
from fpmodel.amcem.constraints.truncation import PublishedTruncation
from fpmodel.base.arrays import Floats
from fpmodel.marginal.by_visit import VisitPrior
from fpmodel.marginal.smoothing import SmoothPrior
from fpmodel.model import bases, likelihoods, priors
from fpmodel.model.kernel_process import KernelProcess
from fpmodel.model.likelihoods import noise
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.results.record import Record
from fpmodel.storage.absent import (
    Absent,
    AbsentBasis,
    AbsentLikelihood,
    AbsentLink,
    AbsentMStep,
    AbsentNoise,
    AbsentPrior,
    AbsentProcess,
    AbsentStart,
    absent_part,
    saved_description,
)
from fpmodel.storage.plain import from_plain, to_plain

ROLES = ("process", "link", "prior", "constraint", "sampler", "mstep", "start", "stopping")
_EXPORTERS = (bases, likelihoods, priors, constraints, samplers, msteps, starts, stopping)
# The only classes that a file can ask for, each in a role whose contract it meets.
_SHIPPED: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(getattr(package, name) for package in _EXPORTERS for name in package.__all__),
        *(LatentGaussianProcess, KernelProcess, SmoothPrior, VisitPrior, PublishedTruncation),
        *(noise.GaussianNoise, noise.LogisticNoise, noise.StudentNoise),
    )
}
_CONTRACTS: dict[str, type] = {
    "basis": bases.Basis,
    "process": LatentGaussianProcess,
    "link": likelihoods.Likelihood,
    "noise": noise.Noise,
    "prior": priors.Prior,
    "constraint": constraints.SmoothnessConstraint,
    "sampler": samplers.Sampler,
    "mstep": msteps.MStep,
    "start": starts.Start,
    "stopping": stopping.StoppingRule,
}
# Roles whose components can be settings of others.
_NESTED = ("noise", "mstep", "prior", "link")
# A basis is saved beside its process, and a prior fits its densities again from the table.
_DERIVED = ("basis", "on_curves", "on_covariance", "allowance")
_TABLE_SIZE = 4097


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
    if saved := saved_description(component):
        return saved
    kind, settings = type(component), {}
    shipped = _SHIPPED.get(kind.__name__) is kind
    for name, argument in _fields(component).items():
        value = getattr(component, name)
        try:
            role = None if name in _DERIVED else _nested_role(value)
            settings[argument] = (
                {"component": describe(value), "role": role} if role else to_plain(value)
            )
        except TypeError as error:
            if shipped and name not in _DERIVED:
                raise ValueError(f"cannot save {kind.__name__}.{name}: {error}") from None
    saved = {
        "class": kind.__name__,
        "shipped": shipped,
        "settings": settings,
        "text": repr(component),
    }
    if isinstance(component, noise.Noise):
        saved["mixture"] = np.column_stack(noise.mixture_of(component)).tolist()
        saved["link_unit"] = float(component.link_unit)
    if isinstance(component, likelihoods.Likelihood) and not shipped:
        saved["has_noise"], saved["increasing"] = component.has_noise, component.increasing
        saved["parameters"] = {name: float(value) for name, value in component.parameters.items()}
        saved["scales"], saved["columns"] = dict(component.scales), list(component.columns)
    return saved


def _nested_role(value: Any) -> str | None:
    return next((role for role in _NESTED if isinstance(value, _CONTRACTS[role])), None)


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict) and "component" in value


def _users_classes(saved: dict[str, Any]) -> set[str]:
    nested = [value["component"] for value in saved["settings"].values() if _is_nested(value)]
    return set().union(*map(_users_classes, nested), () if saved["shipped"] else [saved["class"]])


def store(record: Record) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The components' descriptions, and tables of what the results need from a user's own."""
    problem, panel = record.problem, record.cohort.panel
    basis, link, tables = problem.process.basis, problem.link, {}
    parts = dict(record.settings)
    # A file holds one fit, so in place of an earlier one it names where that had started.
    parts["start"] = parts["start"].for_other_subjects()
    saved = {role: describe(parts[role]) for role in ROLES if parts[role] is not None}
    saved["basis"] = describe(basis)
    saved["process"] = saved["process"] | {
        name: getattr(problem.process, name) for name in ("pointwise", "by", "rank")
    }
    about_link = {
        "standardized": bool(link.standardized),
        "coding": link.describe(),
        "noise": describe(noise_of(link)),
    }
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
    if not (saved["link"]["shipped"] and (link.has_noise or not _users_classes(saved["link"]))):
        tables["link"] = _link_table(link, panel.outcomes, record.parameters.link)
    return saved, tables


def _link_table(link: likelihoods.Likelihood, outcomes: Floats, parameters: Floats) -> xr.Dataset:
    """The rows' intervals, or else their log probability at one latent value."""
    if link.has_noise:
        ends = np.column_stack(link.intervals(outcomes, parameters))
        return xr.Dataset({"intervals": (("row", "end"), ends)})
    if absent := absent_part(link):
        return xr.Dataset({"log_probability": ("row", absent.log_probabilities)})
    latent = np.ones(len(outcomes))
    values = link.rows(outcomes, Auxiliary(parameters, 1.0), latent).log_probability(latent)
    return xr.Dataset({"log_probability": ("row", values)})


def refuse_unused(saved: Iterable[dict[str, Any]], supplied: Sequence[Any]) -> None:
    """`saved` are the descriptions of all a file's components."""
    wanted = set().union(*map(_users_classes, saved))
    if unused := [instance for instance in supplied if type(instance).__name__ not in wanted]:
        raise ValueError(
            "components takes instances of the fit's own classes "
            f"({', '.join(sorted(wanted)) or 'it has none'}), not {unused[0]!r}"
        )


def restore(
    saved: dict[str, Any], tree: xr.DataTree, link_parameters: Floats, supplied: Sequence[Any]
) -> dict[str, Any]:
    """The components by role. A user's own come from `supplied`, or else are `Absent`."""

    def build(role: str, described: dict[str, Any], **parts: Any) -> Any:
        name = described["class"]
        settings = {
            key: build(value["role"], value["component"])
            if _is_nested(value)
            else from_plain(value)
            for key, value in described["settings"].items()
        } | parts
        if described["shipped"]:
            if not issubclass(_SHIPPED[name], _CONTRACTS[role]):
                raise TypeError(f"{name} is no {role}")
            return _SHIPPED[name](**settings)
        for instance in supplied:
            if type(instance).__name__ == name and isinstance(instance, _CONTRACTS[role]):
                return _as_fitted(instance, settings)
        if role == "basis":
            return AbsentBasis(described, tree["basis"].to_dataset())
        if role == "process":
            return AbsentProcess(
                **parts,
                pointwise=described.get("pointwise", True),
                by=described.get("by"),
                rank=described.get("rank"),
                saved=described,
            )
        if role == "link" and not described.get("has_noise", True):
            return AbsentLikelihood(described, np.asarray(tree["link/log_probability"]))
        if role == "link":
            return AbsentLink(described, link_parameters, np.asarray(tree["data/outcomes"]))
        kinds = {
            "noise": AbsentNoise,
            "mstep": AbsentMStep,
            "prior": AbsentPrior,
            "start": AbsentStart,
        }
        return kinds.get(role, Absent)(described)

    parts = {"process": build("process", saved["process"], basis=build("basis", saved["basis"]))}
    parts |= {role: build(role, saved[role]) for role in ROLES[1:] if role in saved}
    _refuse_changed(parts["process"].basis, parts["link"], tree, link_parameters)
    return parts


def outcomes_to_store(record: Record) -> Floats:
    """As the fitted link coded them, also when that link is absent."""
    link = record.problem.link
    return link.outcomes if isinstance(link, AbsentLink) else record.cohort.panel.outcomes


def outcomes_for(link: likelihoods.Likelihood, tree: xr.DataTree) -> Floats:
    """An absent link cannot turn codes into intervals, so it is given the intervals."""
    return np.asarray(tree["link/intervals" if isinstance(link, AbsentLink) else "data/outcomes"])


def _refuse_changed(basis: Any, link: Any, tree: xr.DataTree, link_parameters: Floats) -> None:
    """The estimates mean nothing with a basis or a link that differs from the fitted one."""
    checks = []
    if "basis" in tree.children and not isinstance(basis, Absent):
        checks.append((basis, basis.evaluate(tree["basis/times"].values), "basis/values"))
    if "link" in tree.children and not isinstance(link, Absent):
        table = _link_table(link, np.asarray(tree["data/outcomes"]), link_parameters)
        checks += [(link, array.values, f"link/{name}") for name, array in table.items()]
    for component, values, name in checks:
        fitted = np.asarray(tree[name])
        if values.shape != fitted.shape or not np.allclose(values, fitted, equal_nan=True):
            raise ValueError(
                f"{component!r} gives other values than it did in the fit: build it as it was then"
            )
