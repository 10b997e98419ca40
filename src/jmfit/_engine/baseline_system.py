"""The information about the log jumps of the baselines, and its inverse, in O(n)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmfit._engine.cohort import Cohort
from jmfit._engine.parameters import consecutive
from jmfit._typing import Floats

_TOLERANCE = 1e-5  # on the residual; what is computed from a solution has about its square
_MOST_ITERATIONS = 200


class NotPositiveDefinite(ArithmeticError):
    """The likelihood is not concave in the baselines here."""


@dataclass(frozen=True)
class BaselineSystem:
    """The matrix is ``diag(expected events)`` less a term in each subject's Cov(e_k, e_l).

    It is never formed: a product with it is a forward and a reverse scan. Scaled by its diagonal
    part it is the identity less a smoother, so conjugate gradients end in a few steps.
    """

    cohort: Cohort
    jumps: list[Floats]  # per cause (J,)
    relative: list[Floats]  # per cause (rows,) exp(w' gamma)
    frailty: Floats  # (K, subjects)
    frailty_cov: Floats  # (subjects, K, K)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each cause's jumps are in a vector of them all."""
        return consecutive([len(jumps) for jumps in self.jumps])

    @cached_property
    def expected_events(self) -> Floats:
        return self._scatter(self.frailty.T[:, :, None])[:, 0]

    def exposure_change(self, shifts: Floats) -> Floats:
        """(subjects, K, columns) how each exposure moves with `shifts` (J, columns) of log jumps."""
        cohort = self.cohort
        changes = [
            sets.interval_sum(
                jumps[:, None] * shifts[part], relative, cohort.rows.subject, len(cohort)
            )
            for sets, jumps, relative, part in zip(
                cohort.risk_sets, self.jumps, self.relative, self.parts, strict=True
            )
        ]
        return np.stack(changes, axis=1)

    def _scatter(self, values: Floats) -> Floats:
        """The transpose of `exposure_change`."""
        out = np.empty((self.parts[-1].stop, values.shape[2]))
        for k, sets in enumerate(self.cohort.risk_sets):
            sums = sets.risk_sum(self.relative[k], values[:, k], self.cohort.rows.subject)
            np.multiply(sums, self.jumps[k][:, None], out=out[self.parts[k]])
        return out

    def solve(self, right: Floats) -> Floats:
        """The inverse times `right`, (J, columns), by preconditioned conjugate gradients."""
        diagonal = self.expected_events[:, None]
        solution, residual = np.zeros(right.shape), np.array(right)
        direction = residual / diagonal
        size = np.einsum("jc,jc->c", residual, direction)
        goal = _TOLERANCE**2 * size
        for _ in range(_MOST_ITERATIONS):
            active = size > goal
            if not active.any():
                return solution
            image = diagonal * direction
            image -= self._scatter(self.frailty_cov @ self.exposure_change(direction))
            curvature = np.einsum("jc,jc->c", direction, image)
            if not (curvature[active] > 0).all():
                break
            length = np.divide(size, curvature, out=np.zeros(len(size)), where=active)
            solution += length * direction
            residual -= length * image
            scaled = residual / diagonal
            previous, size = size, np.einsum("jc,jc->c", residual, scaled)
            direction *= np.divide(size, previous, out=np.zeros(len(size)), where=active)
            direction += scaled
        raise NotPositiveDefinite
