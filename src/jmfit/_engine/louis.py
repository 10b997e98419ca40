"""One block of subjects' part in the observed information, by Louis's formula.

The missing data are the standardised effects z, so nothing here inverts Sigma. With
``a = Z'(r - Z L z) / sigma2`` and ``g_k = event_k - exposure_k e_k``, the complete-data scores are

=============  ==========================================================================
``linear``     for beta, ``X'(r - Z L z) / sigma2``; for each log sigma2, ``-r'Z L z / (2 sigma2)``
``factor``     ``a_j z_l`` for each free entry of L, with the loadings held
``loading``    ``g_k z_l`` for each entry of ``alpha @ L``
``gamma``      ``-e_k`` times the exposure-weighted covariates
=============  ==========================================================================

each up to a constant. The rest of the score for log sigma2 is a fixed combination of the
``factor`` scores, and is added to the sums. Their covariance is split by conditioning on v.
Given v the effects are normal, and the covariance is a sum of Kronecker products. The means
given v are linear in a few features, whose covariance the quadrature supplies.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmfit._compile import kernel
from jmfit._engine.batched import (
    add_product,
    apply,
    banded_product,
    product,
    shared_product,
    summed_outer,
)
from jmfit._engine.outcome_posterior import feature_slices
from jmfit._engine.parameters import Layout, consecutive
from jmfit._engine.posterior import JointPosterior, Posterior
from jmfit._typing import Floats, Ints


@dataclass(frozen=True)
class ScoreLayout:
    """The order of the scores: linear, factor, loading (cause after cause), gamma (likewise)."""

    layout: Layout
    rows: Ints  # the free entries of L
    columns: Ints

    @cached_property
    def _parts(self) -> list[slice]:
        layout = self.layout
        sizes = [layout.p + layout.n_markers, len(self.rows), layout.n_causes * layout.q]
        return consecutive([*sizes, *layout.n_covariates])

    @property
    def linear(self) -> slice:
        return self._parts[0]

    @property
    def factor(self) -> slice:
        return self._parts[1]

    @property
    def loading(self) -> slice:
        return self._parts[2]

    @property
    def gamma(self) -> list[slice]:
        return self._parts[3:]

    @property
    def size(self) -> int:
        return self._parts[-1].stop

    def loading_of(self, k: int) -> slice:
        start = self.loading.start + k * self.layout.q
        return slice(start, start + self.layout.q)


class LouisSums(NamedTuple):
    """Sums over subjects. ``y = (a, g)``; a symmetric matrix is held as its lower triangle."""

    between: Floats  # (size, size) covariance of the scores' means given v; lower blocks only
    linear_linear: Floats  # (linear, linear) covariance given v
    linear_a_mean: Floats  # (linear * q, q) Cov(linear, a | v) E[z]
    linear_z_mean: Floats  # (linear * q, q + K) -Cov(linear, z | v) E[y]
    a_a_second: Floats  # Cov(a | v) times E[z z']
    y_y_rest: Floats  # E[E[y | v] E[y | v]'] times Cov(z | v)
    a_z_crossed: Floats  # (q * q, (q + K) * q) Cov(a, z | v) times nearly E[y z']
    y_z: Floats  # (q + K, q) the expected scores
    hazard_z_z: Floats  # (K, q, q) exposure times E[e z z']
    gamma_z: Floats  # (all covariates, q) complete-data information of gamma and own loadings
    beta_score: Floats  # (p,)
    residual_product: Floats  # (markers,) r'(r - Z E[b]) / sigma2
    design_z: Floats  # (p * widest Z, q) X'Z / sigma2 times E[z]
    design_z_z: Floats  # (q * widest Z, triangle) Z'Z / sigma2 times E[z z']


def louis_block(
    joint: JointPosterior, scores: ScoreLayout, block: slice
) -> tuple[LouisSums, Posterior, Floats]:
    """Also returns (K, size, n): ``Cov(scores, e_k)``, plus ``E[e_k z]`` in cause k's loadings."""
    terms = _Terms(joint, scores, block)
    between, with_frailty = terms.between()
    hazard_z_z, gamma_z = terms.complete_hazard(with_frailty)
    sums = LouisSums(between, *terms.within(), hazard_z_z, gamma_z, *terms.complete_markers())
    return sums, terms.posterior, with_frailty


class _Terms:
    """The moments of one block (last axis) that Louis's formula is made of."""

    def __init__(self, joint: JointPosterior, scores: ScoreLayout, block: slice) -> None:
        cohort, layout = joint.cohort, scores.layout
        self.scores, self.layout, self.factor = scores, layout, joint.params.factor
        self.posterior = posterior = joint(block, with_features=True)
        q, markers = layout.q, posterior.markers
        self.x, self.xx, self.e, self.ex = feature_slices(layout.rank, layout.n_causes)
        self.features = posterior.moments.features

        # a and the linear scores are constants less `slopes @ b`, a banded matrix.
        halves = np.zeros((layout.n_markers, *markers.design.shape[1:]))
        for g, effects in enumerate(layout.random_slices):
            halves[g, : layout.n_random[g]] = markers.residual[effects] / 2
        self.slopes = np.concatenate([markers.design, halves])
        marker = np.concatenate(
            [layout.marker_of_random, layout.marker_of_fixed, np.arange(layout.n_markers)]
        )
        self.first, self.width = layout.first_random[marker], layout.n_random[marker]

        self.mean, self.reach = posterior.mean, posterior.reach
        left = markers.residual - self._slopes_times(self.mean[:, None])[: len(markers.residual), 0]
        self.beta_score = left[q:].sum(axis=1)
        self.event = (cohort.cause[block] == np.arange(layout.n_causes)[:, None]).astype(float)
        self.expected = posterior.exposure * posterior.moments.frailty
        self.y_mean = np.concatenate([left[:q], self.event - self.expected])
        self.on_x = -self._slopes_times(self.reach)  # (q + linear, r, n)

        rest_root = posterior.rest_root()
        self.rest = product(rest_root, rest_root, flip=True)
        self.second = self.rest + self.mean[:, None] * self.mean
        add_product(self.second, product(self.reach, posterior.moments.cov), self.reach, flip=True)

        rows = cohort.rows_of(block)
        self.exposed_covariates = [
            cohort.per_subject(exposure.per_row[rows, None] * covariates[rows], block).T
            for exposure, covariates in zip(joint.exposures, cohort.rows.covariates, strict=True)
        ]

    def _slopes_times(self, matrix: Floats, rows: slice = slice(None)) -> Floats:
        effects = shared_product(self.factor, matrix)
        return banded_product(self.slopes[rows], self.first[rows], self.width[rows], effects)

    def _marker_weights(self) -> Floats:
        """(linear + factor, polynomial features, n): those scores' means given v."""
        scores, q, x = self.scores, self.layout.q, self.x
        weights = np.empty((scores.factor.stop, self.xx.stop, self.mean.shape[1]))
        weights[scores.linear, x], weights[scores.linear, self.xx] = self.on_x[q:], 0.0
        _bilinear_weights(
            (self.y_mean, self.on_x, scores.rows),
            (self.mean, self.reach, scores.columns),
            weights[scores.factor],
        )
        return weights

    def _hazard_weights(self) -> Floats:
        """(loading + gamma, features, n)"""
        scores, rank, start = self.scores, self.layout.rank, self.scores.loading.start
        weights = np.zeros((scores.size - start, *self.features.shape[1:]))
        for k, exposure in enumerate(self.posterior.exposure):
            loading = weights[k * self.layout.q : (k + 1) * self.layout.q]
            loading[:, self.x] = self.event[k] * self.reach
            loading[:, self.e.start + k] = -exposure * self.mean
            tilt = self.ex.start + k * rank
            loading[:, tilt : tilt + rank] = -exposure * self.reach
            gamma = slice(scores.gamma[k].start - start, scores.gamma[k].stop - start)
            weights[gamma, self.e.start + k] = -self.exposed_covariates[k]
        return weights

    def between(self) -> tuple[Floats, Floats]:
        """The covariance over v of the scores' means, and each subject's with the frailties."""
        size, split, polynomial = self.scores.size, self.scores.loading.start, self.xx.stop
        marker, hazard = self._marker_weights(), self._hazard_weights()
        hazard_cov = product(hazard, self.features)
        total = np.zeros((size, size))
        total[:split, :split] = summed_outer(
            product(marker, self.features[:polynomial, :polynomial]), marker
        )
        total[split:, :split] = summed_outer(hazard_cov[:, :polynomial], marker)
        total[split:, split:] = summed_outer(hazard_cov, hazard)
        with_frailty = np.empty((self.layout.n_causes, size, marker.shape[2]))
        with_frailty[:, :split] = product(self.features[self.e, :polynomial], marker, flip=True)
        with_frailty[:, split:] = hazard_cov[:, self.e].swapaxes(0, 1)
        return total, with_frailty

    def within(self) -> tuple[Floats, ...]:
        """The Kronecker sums of `LouisSums`, and the expected scores."""
        q, causes, n = self.layout.q, self.layout.n_causes, self.mean.shape[1]
        with_z = self._slopes_times(self.rest)  # (q + linear, q, n): -Cov(., z | v)
        with_b = self.factor @ with_z
        with_a = banded_product(self.slopes[:q], self.first, self.width, with_b, flip=True)
        linear_slopes = np.zeros(with_b[q:].shape)
        for row in range(q, len(self.slopes)):
            first, width = self.first[row], self.width[row]
            linear_slopes[row - q, first : first + width] = self.slopes[row, :width]

        # The means of y given v move with the features x and e.
        moving = np.r_[self.x, self.e]
        on_features = np.zeros((q + causes, len(moving), n))
        on_features[:q, self.x] = self.on_x[:q]
        diagonal = np.arange(causes)
        on_features[q + diagonal, self.layout.rank + diagonal] = -self.posterior.exposure
        with_features = product(on_features, self.features[np.ix_(moving, moving)])
        y_y = self.y_mean[:, None] * self.y_mean
        add_product(y_y, with_features, on_features, flip=True)
        y_z = self.y_mean[:, None] * self.mean
        add_product(y_z, with_features[:, self.x], self.reach, flip=True)
        expected_scores = y_z.sum(axis=2)
        expected_scores[:q] -= with_z[:q].sum(axis=2)
        y_z[:q] -= with_z[:q] / 2  # the sum below is added to its transpose

        lower, lower_y = np.tril_indices(q), np.tril_indices(q + causes)
        return (
            summed_outer(linear_slopes, with_b[q:]),
            with_a[q:].reshape(-1, n) @ self.mean.T,
            with_z[q:].reshape(-1, n) @ self.y_mean.T,
            with_a[lower] @ self.second[lower].T,
            y_y[lower_y] @ self.rest[lower].T,
            -(with_z[:q].reshape(-1, n) @ y_z.reshape(-1, n).T),
            expected_scores,
        )

    def complete_markers(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The complete-data terms in beta, sigma2 and the factor."""
        q, n, markers = self.layout.q, self.mean.shape[1], self.posterior.markers
        fitted = (markers.residual[:q] * (self.factor @ self.mean)).sum(axis=1)
        return (
            self.beta_score,
            markers.squares.sum(axis=1) - np.add.reduceat(fitted, self.layout.first_random),
            markers.design[q:].reshape(-1, n) @ self.mean.T,
            markers.design[:q].reshape(-1, n) @ self.second[np.tril_indices(q)].T,
        )

    def complete_hazard(self, with_frailty: Floats) -> tuple[Floats, Floats]:
        """The complete-data terms in the loadings; adds ``E[e_k z]`` to `with_frailty`."""
        rank, n = self.layout.rank, self.mean.shape[1]
        rows, columns = np.tril_indices(rank)
        z_z, gamma_z = [], []
        for k, exposure in enumerate(self.posterior.exposure):
            with_e = self.features[self.e.start + k]
            shift = apply(self.reach, with_e[self.x])
            tilted = self.posterior.moments.frailty[k] * self.mean + shift
            with_frailty[k, self.scores.loading_of(k)] += tilted
            gamma_z.append(self.exposed_covariates[k] @ tilted.T)
            bend = np.empty((rank, rank, n))
            bend[rows, columns] = bend[columns, rows] = exposure * with_e[self.xx]
            crossed = (exposure * shift) @ self.mean.T
            bent = summed_outer(product(self.reach, bend), self.reach)
            z_z.append(self.second @ self.expected[k] + crossed + crossed.T + bent)
        return np.stack(z_z), np.concatenate(gamma_z)


@kernel
def _bilinear_weights(
    left: tuple[Floats, Floats, Ints], right: tuple[Floats, Floats, Ints], out: Floats
) -> None:
    """Coefficients on x and on the lower triangle of ``x x'`` in products of two linear forms.

    Each side is the forms' constants, their slopes on x, and which form each product uses.
    """
    rank = left[1].shape[1]
    for entry in range(len(out)):
        constant, slopes = left[0][left[2][entry]], left[1][left[2][entry]]
        other, other_slopes = right[0][right[2][entry]], right[1][right[2][entry]]
        at = rank
        for a in range(rank):
            for b in range(-1, a + 1):
                target = out[entry, a if b < 0 else at + b]
                mine, theirs = (constant, other) if b < 0 else (slopes[b], other_slopes[b])
                along, other_along, share = slopes[a], other_slopes[a], 0.5 if a == b else 1.0
                for s in range(len(target)):
                    target[s] = share * (mine[s] * other_along[s] + along[s] * theirs[s])
            at += a + 1
