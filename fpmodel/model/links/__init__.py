"""How outcomes relate to the latent values."""

from fpmodel.model.links.base import Link
from fpmodel.model.links.binary import LogitLink, ProbitLink
from fpmodel.model.links.ordinal import OrdinalLink
from fpmodel.model.links.tobit import TobitLink

__all__ = ["Link", "LogitLink", "OrdinalLink", "ProbitLink", "TobitLink"]
