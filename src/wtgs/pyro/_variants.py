"""The methods that the paper compares wTGS with. They take the same arguments."""

from wtgs.pyro._kernel import WTGS


class TGS(WTGS):
    """Tempered Gibbs sampling, which attends to all covariates equally."""

    _method = "tgs"


class WGS(WTGS):
    """Weighted Gibbs sampling, whose flips are not tempered and face a Metropolis test."""

    _method = "wgs"


class ASI(WTGS):
    """Adaptively scaled individual adaptation, which proposes several flips at once."""

    _method = "asi"
