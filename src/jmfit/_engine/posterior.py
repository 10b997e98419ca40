"""The posterior of the standardised random effects ``z``, given markers and outcome."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmfit._engine import batched
from jmfit._engine.cohort import Cohort
from jmfit._engine.marker_posterior import MarkerModel, MarkerPosterior
from jmfit._engine.outcome_posterior import (
    Modes,
    Moments,
    exact_moments,
    normal_moments,
    posterior_modes,
)
from jmfit._engine.parameters import Parameters
from jmfit._threads import Threads
from jmfit._typing import Floats


@dataclass(frozen=True)
class Posterior:
    """A block of subjects (last axis): ``z = mean + reach (v - E[v]) + independent normal rest``."""

    markers: MarkerPosterior
    modes: Modes
    moments: Moments
    exposure: Floats  # (K, n)

    @cached_property
    def _directions(self) -> Floats:
        """(q, r, n) how z moves with u."""
        return batched.product(self.markers.root, self.modes.basis, flip=True)

    @cached_property
    def reach(self) -> Floats:
        """(q, r, n) how z moves with v."""
        return batched.product(self._directions, self.modes.axes, flip=True)

    @cached_property
    def _at_mode(self) -> Floats:
        return self.markers.mean + batched.apply(self._directions, self.modes.mode)

    @cached_property
    def mean(self) -> Floats:
        """(q, n)"""
        return self._at_mode + batched.apply(self.reach, self.moments.mean)

    def tilted_mean(self) -> Floats:
        """(K, q, n) the mean under the posterior tilted by each cause's hazard."""
        return self._at_mode + batched.product(self.moments.tilted, self.reach, flip=True)

    def _replace_spread(self, spread: Floats) -> Floats:
        """The markers' root, with `spread` (q, r, n) in place of the part that u carries."""
        root = self.markers.root.copy()
        batched.add_product(root, spread - self._directions, self.modes.basis)
        return root

    @cached_property
    def root(self) -> Floats:
        """(q, q, n) a square root of the covariance."""
        # An axis that no hazard sees has a zero row in `basis` and a zero column in
        # `_directions`. The Cholesky factor in u keeps it apart from the others; in v it may not.
        axes = self.modes.axes
        cov = batched.product(batched.product(axes, self.moments.cov, flip_left=True), axes)
        return self._replace_spread(batched.product(self._directions, batched.cholesky(cov)))

    def rest_root(self) -> Floats:
        """(q, q, n) a square root of the covariance given v."""
        return self._replace_spread(np.zeros_like(self._directions))


class Misfit(NamedTuple):
    """What the scores need of the residuals ``r - Z b``, each over its marker's sigma2."""

    mean: Floats  # (q + p, n) [Z X]'(r - Z E[b])
    spread: Floats  # (q + p, q, n) [Z X]'Z L times `Posterior.root`
    squares: Floats  # (markers, n) |r - Z E[b]|^2
    trace: Floats  # (markers, n) tr(Z'Z Cov(b))


class JointPosterior:
    """Posteriors at given parameters, a block at a time.

    `digits` is the accuracy asked of the quadrature; None gives the normal approximation.
    """

    def __init__(
        self, cohort: Cohort, params: Parameters, digits: float | None, threads: Threads
    ) -> None:
        self.cohort, self.params, self.digits = cohort, params, digits
        self.markers = MarkerModel(cohort.layout, cohort.cross, params)
        self.loading = params.alpha @ params.factor  # (K, q) of the log hazards on z
        causes = range(cohort.layout.n_causes)
        self.exposures = list(cohort.map(threads, lambda k: cohort.exposure(params, k), causes))

    def modes(self, block: slice) -> tuple[MarkerPosterior, Modes, Floats]:
        markers = self.markers.posterior(self.cohort.members[block])
        exposure = np.stack([exposure.per_subject[block] for exposure in self.exposures])
        modes = posterior_modes(
            self.loading @ markers.mean,
            batched.shared_product(self.loading, markers.root),
            exposure,
            self.cohort.cause[block],
            1e-18 if self.digits is None else 1e-5,  # quadrature needs only a rough centre
        )
        return markers, modes, exposure

    def __call__(self, block: slice, with_features: bool = False) -> Posterior:
        markers, modes, exposure = self.modes(block)
        if self.digits is None:
            moments = normal_moments(modes, exposure)
        else:
            cause = self.cohort.cause[block]
            moments = exact_moments(modes, exposure, cause, self.digits, with_features)
        return Posterior(markers, modes, moments, exposure)

    def misfit(self, posterior: Posterior) -> Misfit:
        layout, markers, factor = self.cohort.layout, posterior.markers, self.params.factor
        q, first = layout.q, layout.first_random
        mean, root = factor @ posterior.mean, batched.shared_product(factor, posterior.root)
        left = markers.residual - self.markers.times_design(markers, mean[:, None])[:, 0]
        spread = self.markers.times_design(markers, root)
        explained = np.add.reduceat(mean * (markers.residual[:q] + left[:q]), first)
        trace = np.add.reduceat(np.einsum("jln,jln->jn", spread[:q], root), first)
        return Misfit(left, spread, markers.squares - explained, trace)
