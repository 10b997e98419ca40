"""The Gaussian posterior of the standardised random effects, given the markers alone."""

from dataclasses import dataclass

import numpy as np

from jmfit._compile import kernel
from jmfit._engine import batched
from jmfit._engine.arrays import CrossProducts
from jmfit._engine.parameters import Layout, Parameters
from jmfit._typing import Floats, Ints


@dataclass(frozen=True)
class MarkerPosterior:
    """A block of subjects (last axis), with ``r = y - X beta`` and ``U = [Z X]``.

    Products of a marker's columns are divided by its residual variance. Rows of `design` and
    `residual` are the q random effects of all markers, then their p fixed effects.
    """

    design: Floats  # (q + p, widest Z, n) U'Z, with the Z of the row's own marker
    residual: Floats  # (q + p, n) U'r
    squares: Floats  # (markers, n) r'r
    counts: Floats  # (markers, n) measurements
    mean: Floats  # (q, n) of z
    root: Floats  # (q, q, n) square root of the covariance of z
    llf: Floats  # (n,) log density of the markers


class MarkerModel:
    """The markers' part of the model at given parameters."""

    def __init__(self, layout: Layout, cross: CrossProducts, params: Parameters) -> None:
        self._layout, self._cross, self._params = layout, cross, params
        marker = np.concatenate([layout.marker_of_random, layout.marker_of_fixed])
        self._first, self._width = layout.first_random[marker], layout.n_random[marker]
        self._widest = int(layout.n_random.max())
        # L' (Z'Z / sigma2) L is linear in a subject's Z'Z, so one matrix product gives them all.
        q, factor = layout.q, params.factor
        offsets = np.arange(self._widest)
        partner = factor[np.minimum(self._first[:q, None] + offsets, q - 1)]
        partner[offsets >= self._width[:q, None]] = 0.0
        rows, columns = np.tril_indices(q)
        self._to_precision = (
            (factor[:, None, rows] * partner[..., columns]).reshape(-1, len(rows)).T
        )
        self._diagonal = np.flatnonzero(rows == columns)

    def times_design(self, posterior: MarkerPosterior, effects: Floats) -> Floats:
        """``U'Z / sigma2`` times each subject's (q, columns) matrix in units of b."""
        return batched.banded_product(posterior.design, self._first, self._width, effects)

    def posterior(self, members: Ints) -> MarkerPosterior:
        layout, cross, params = self._layout, self._cross, self._params
        q, n = layout.q, len(members)
        design = np.zeros((q + layout.p, self._widest, n))
        residual = np.empty((q + layout.p, n))
        squares, counts = np.empty((2, layout.n_markers, n))
        _residualise(
            np.ascontiguousarray(cross.table.take(members, axis=0).T),
            (cross.design_start, cross.response_start, layout.n_random, layout.n_fixed),
            params.beta,
            params.sigma2,
            (design, residual, squares, counts),
        )
        precision = self._to_precision @ design[:q].reshape(-1, n)
        precision[self._diagonal] += 1.0
        root = np.zeros((q, q, n))
        batched.inverse_root(precision, root)
        pull = params.factor.T @ residual[:q]
        whitened = batched.product(root, pull[:, None], flip_left=True)[:, 0]
        llf = np.log(root.reshape(q * q, n)[:: q + 1]).sum(axis=0) + 0.5 * (
            np.einsum("jn,jn->n", whitened, whitened)
            - squares.sum(axis=0)
            - np.log(2 * np.pi * params.sigma2) @ counts
        )
        mean = batched.apply(root, whitened)
        return MarkerPosterior(design, residual, squares, counts, mean, root, llf)


@kernel
def _set_scaled(target: Floats, source: Floats, scale: float) -> None:
    for s in range(len(target)):
        target[s] = scale * source[s]


@kernel
def _add_scaled(target: Floats, source: Floats, scale: float) -> None:
    for s in range(len(target)):
        target[s] += scale * source[s]


@kernel
def _residualise(
    table: Floats,
    shapes: tuple[Ints, Ints, Ints, Ints],
    beta: Floats,
    sigma2: Floats,
    out: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """Move the cross-products, (width, n), from y to ``y - X beta``."""
    design_start, response_start, n_random, n_fixed = shapes
    design, residual, squares, counts = out
    q, random_at, fixed_at = len(residual) - len(beta), 0, 0
    for g in range(len(sigma2)):
        size, weight = n_random[g] + n_fixed[g], 1.0 / sigma2[g]
        gram, response = design_start[g], response_start[g]
        _set_scaled(counts[g], table[gram + size * (size + 1) // 2], 1.0)
        _set_scaled(squares[g], table[response + size], weight)
        for i in range(size):
            fixed = fixed_at + i - n_random[g]
            row = random_at + i if i < n_random[g] else q + fixed
            _set_scaled(residual[row], table[response + i], weight)
            for j in range(size):
                entry = table[gram + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
                if j < n_random[g]:
                    _set_scaled(design[row, j], entry, weight)
                else:
                    _add_scaled(residual[row], entry, -weight * beta[fixed_at + j - n_random[g]])
            if i >= n_random[g]:  # r'r = y'y - beta'X'y - beta'X'r
                _add_scaled(squares[g], table[response + i], -weight * beta[fixed])
                _add_scaled(squares[g], residual[row], -beta[fixed])
        random_at += n_random[g]
        fixed_at += n_fixed[g]
