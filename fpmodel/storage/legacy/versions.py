"""Bringing the description in an older file up to the current format."""

from typing import Any


def upgraded(about: dict[str, Any], version: int) -> dict[str, Any]:
    """`about` as the current version would have written it for the same fit."""
    if version < 2:
        about |= {"formula_version": 1, "kinds": ["subject"] * len(about["terms"])}
        about |= {"cluster": None, "functionals": [], "changing": {}, "link_columns": {}}
        about["errors"] = "the version of fpmodel that made this fit kept no record of its prior"
        about["settings"] |= dict.fromkeys(["refresh", "exact_moments", "scale_gradient"], True)
        for role, name in (("start", "PropagationStart"), ("stopping", "Settled")):
            about["components"][role] = {"class": name, "shipped": True, "settings": {}}
        basis = about["components"]["basis"]
        if basis["shipped"] and basis["class"] == "BSplineBasis":
            basis["settings"]["knots"] = "even"
    if version < 3:
        about["settings"] |= {"prior": None, "accelerate": False}
        about["prior"] = None
    if "subject" in about:
        about |= {"units": {"tuple": [about["subject"]]}, "ids": [about["ids"]]}
    if version < 4:
        _without_copies_of_the_prior(about)
        settled = about["components"]["stopping"]
        if settled["shipped"] and settled["settings"].get("min_iterations") == 30:
            del settled["settings"]["min_iterations"]  # which stood for the default
        if ending := about.get("ending"):
            ending["n_earlier"], _, ending["settled"], ending["max_tries"] = ending.pop("numbers")
    return about


def _without_copies_of_the_prior(about: dict[str, Any]) -> None:
    """`AdaptiveTruncation` held the settings of its prior, and by default had no bounds."""
    components, constraint = about["components"], about["components"]["constraint"]
    if not constraint["shipped"]:
        # A user's subclass of it saved them too.
        for name in constraint["settings"].keys() & {"anchor", "strength", "coef_penalty"}:
            if {"first_bounded", "max_tries", "release"} <= constraint["settings"].keys():
                del constraint["settings"][name]
        return
    if constraint["class"] != "AdaptiveTruncation":
        return
    settings = constraint["settings"]
    of_prior = {
        name: settings.pop(name) for name in ("strength", "coef_penalty") if name in settings
    }
    settings["rejection_rate"] = settings.get("rejection_rate") or 0.1
    if not settings.pop("anchor", True):
        constraint["class"] = "PublishedTruncation"
        return
    if settings.get("freeze_after") == 0:
        del components["constraint"]
        about["settings"]["constraint"] = None
    if "prior" not in components and of_prior not in ({}, {"strength": 10.0, "coef_penalty": 0.3}):
        components["prior"] = {"class": "SmoothPrior", "shipped": True, "settings": of_prior}
