"""Bringing the description in an older file up to the current format."""

from typing import Any

_USUAL_PRIOR = {"strength": 10.0, "coef_penalty": 0.3}


def upgraded(about: dict[str, Any], version: int) -> dict[str, Any]:
    """`about` as the current version would have written it for the same fit."""
    if version < 2:
        about |= {"formula_version": 1, "kinds": ["subject"] * len(about["terms"])}
        about |= {"cluster": None, "functionals": [], "changing": {}, "link_columns": {}}
        about["errors"] = "the version of fpmodel that made this fit kept no record of its prior"
        about["settings"] |= dict.fromkeys(["refresh", "exact_moments", "scale_gradient"], True)
        about["components"] |= {
            "start": _shipped("PropagationStart"),
            "stopping": _shipped("Settled"),
        }
        basis = about["components"]["basis"]
        if basis["shipped"] and basis["class"] == "BSplineBasis":
            basis["settings"]["knots"] = "even"
    if version < 3:
        about["settings"] |= {"prior": None, "accelerate": False}
        about["prior"] = None
    if "subject" in about:
        about |= {"units": {"tuple": [about["subject"]]}, "ids": [about["ids"]]}
    if version < 4:
        about["settings"]["shared_noise"] = True
        stopping = about["components"]["stopping"]
        if stopping["shipped"] and stopping["settings"].get("min_iterations") == 30:
            del stopping["settings"]["min_iterations"]  # which stood for the default
        if ending := about.get("ending"):
            ending["n_earlier"], _, ending["settled"], ending["max_tries"] = ending.pop("numbers")
        # A user's subclass of `AdaptiveTruncation` is known only by these settings.
        if {"freeze_after", "anchor"} <= about["components"]["constraint"]["settings"].keys():
            _split_truncation(about)
    return about


def _split_truncation(about: dict[str, Any]) -> None:
    """`AdaptiveTruncation` held the settings of its prior, and by default had no bounds."""
    components, constraint = about["components"], about["components"]["constraint"]
    settings = constraint["settings"]
    settings["rejection_rate"] = settings["rejection_rate"] or 0.1
    of_prior = {name: settings.pop(name, usual) for name, usual in _USUAL_PRIOR.items()}
    has_prior = settings.pop("anchor") != 0
    if has_prior and of_prior != _USUAL_PRIOR:
        components.setdefault("prior", _shipped("SmoothPrior", **of_prior))
    if not has_prior and constraint["shipped"]:
        constraint["class"] = "PublishedTruncation"
    elif not has_prior:
        components.setdefault("prior", _shipped("FlatPrior"))
    elif constraint["shipped"] and settings["freeze_after"] == 0:
        del components["constraint"]
        about["settings"]["constraint"] = None
        # With no constraint, nothing would settle the state or clear its memory in a later run.
        if ending := about.get("ending"):
            ending |= {"settled": True, "names": [], "kinds": ending["kinds"][:1]}


def _shipped(name: str, **settings: Any) -> dict[str, Any]:
    return {"class": name, "shipped": True, "settings": settings}
