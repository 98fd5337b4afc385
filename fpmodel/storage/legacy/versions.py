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
    return about
