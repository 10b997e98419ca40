"""The linear maps between the user's units and the engine's working units."""

from dataclasses import dataclass

from jmfit._typing import Floats


@dataclass(frozen=True)
class MarkerScaling:
    """Working columns are ``X @ fixed``, ``Z @ random`` and ``(y - X @ least_squares) / scale``.

    Over the rows of the fit, each working design has mean cross-product I and the response has
    mean square 1. Both matrices are upper triangular with a positive diagonal.
    """

    fixed: Floats  # (p, p)
    random: Floats  # (q, q)
    least_squares: Floats  # (p,)
    scale: float


@dataclass(frozen=True)
class HazardScaling:
    """Working covariates are ``(W - center) @ transform``: mean 0 and covariance I.

    Means are weighted by time at risk within subject, and equally between subjects, so that
    splitting a subject's follow-up changes nothing.
    """

    center: Floats  # (p,)
    transform: Floats  # (p, p) upper triangular
