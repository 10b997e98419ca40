"""What the outcome adds: each subject's posterior in the r directions that the hazards see.

Per-subject arrays here have the subject as their last axis.
"""

from typing import NamedTuple

import numpy as np

from jmfit._compile import helper, kernel
from jmfit._engine.outcome_mode import (
    Subject,
    empty_subject,
    find_axes,
    find_mode,
    reduce_dimension,
)
from jmfit._engine.quadrature import Grid, build_rule, dot, empty_grid, exponentiate, nodes_for
from jmfit._typing import Floats, Ints


class Modes(NamedTuple):
    """The normal approximation: ``u = mode + axes' v`` with v standard normal."""

    basis: Floats  # (r, q, n) directions of u among the whitened random effects
    mode: Floats  # (r, n)
    axes: Floats  # (r, r, n)
    loading: Floats  # (r, K, n) of the log hazards on v
    centre: Floats  # (K, n) log hazards at the mode
    log_scale: Floats  # (n,) log of the axes' volume, the prior and the event's hazard there


class Moments(NamedTuple):
    """Posterior moments of v, and of ``e_k = exp(alpha_k' b)``."""

    llf: Floats  # (n,) log probability of the outcome, without the event's jump and covariates
    mean: Floats  # (r, n)
    cov: Floats  # (r, r, n)
    frailty: Floats  # (K, n) E[e_k]
    tilted: Floats  # (K, r, n) E[e_k v] / E[e_k]
    features: Floats  # (F, F, n) covariance of `feature_slices`; (0, 0, n) unless asked for
    coarse: Ints  # (n,) 1 where the rule had to be smaller than the subject needs


class Nodes(NamedTuple):
    """Scratch space for one subject's nodes."""

    weights: Floats  # (capacity,) proportional to the posterior
    frailty: Floats  # (K, capacity) e_k
    weighted: Floats  # (capacity,)
    features: Floats  # (F, capacity)
    means: Floats  # (F,)


def feature_slices(rank: int, causes: int) -> tuple[slice, slice, slice, slice]:
    """Where ``x = v - E[v]``, the lower triangle of ``x x'``, ``e`` and ``e_k x`` are."""
    squares = rank + rank * (rank + 1) // 2
    frailties = squares + causes
    return (
        slice(0, rank),
        slice(rank, squares),
        slice(squares, frailties),
        slice(frailties, frailties + causes * rank),
    )


def empty_nodes(grid: Grid, causes: int, n_features: int = 0) -> Nodes:
    capacity = grid.nodes.shape[1]
    shapes = [capacity, (causes, capacity), capacity, (n_features, capacity), n_features]
    return Nodes(*(np.empty(shape) for shape in shapes))  # type: ignore[arg-type]


class OutcomeModel:
    """Room for `width` subjects. Fill `exposure` and `cause`, find the modes, then take moments."""

    def __init__(self, causes: int, q: int, width: int) -> None:
        self._sizes = r, _, n = min(causes, q), causes, width
        self.exposure, self.cause = np.empty((causes, n)), np.empty(n, dtype=np.int64)
        shapes = [(r, q, n), (r, n), (r, r, n), (r, causes, n), (causes, n), n]
        self.modes = Modes(*(np.empty(shape) for shape in shapes))  # type: ignore[arg-type]
        self._subject = empty_subject(causes, q)
        self._quadrature: tuple[Grid, Nodes, Moments] | None = None

    def find_modes(self, centre: Floats, directions: Floats, tolerance: float) -> None:
        """Log hazards given the markers are `centre` (K, n) plus `directions` (K, q, n) times noise."""
        _find_modes(
            centre, directions, self.exposure, self.cause, tolerance, self._subject, self.modes
        )

    def normal(self) -> Moments:
        """Moments under the normal approximation, with the Laplace approximation as `llf`."""
        (r, _, n), modes = self._sizes, self.modes
        centre = np.minimum(modes.centre, 300.0)
        return Moments(
            llf=modes.log_scale - (self.exposure * np.exp(centre)).sum(axis=0),
            mean=np.zeros((r, n)),
            cov=np.repeat(np.eye(r)[:, :, None], n, axis=2),
            frailty=np.exp(np.minimum(centre + 0.5 * (modes.loading**2).sum(axis=0), 300.0)),
            tilted=np.ascontiguousarray(modes.loading.swapaxes(0, 1)),
            features=np.empty((0, 0, n)),
            coarse=np.zeros(n, dtype=np.int64),
        )

    def exact(self, digits: float, with_features: bool) -> Moments:
        """Moments by adaptive Gauss-Hermite quadrature. Every call must have the same arguments."""
        if self._quadrature is None:
            r, causes, n = self._sizes
            size = feature_slices(r, causes)[-1].stop if with_features else 0
            shapes = [n, (r, n), (r, r, n), (causes, n), (causes, r, n), (size, size, n)]
            moments = Moments(*(np.empty(shape) for shape in shapes), np.zeros(n, dtype=np.int64))  # type: ignore
            grid = empty_grid(r)
            self._quadrature = grid, empty_nodes(grid, causes, size), moments
        _integrate(self.modes, self.exposure, self.cause, digits, *self._quadrature)
        return self._quadrature[-1]


@kernel
def _find_modes(
    centre: Floats,
    directions: Floats,
    exposure: Floats,
    cause: Ints,
    tolerance: float,
    subject: Subject,
    out: Modes,
) -> None:
    causes, q, n = directions.shape
    for i in range(n):
        for k in range(causes):
            subject.centre[k], subject.exposure[k] = centre[k, i], exposure[k, i]
            for j in range(q):
                subject.basis[k, j] = directions[k, j, i]
        reduce_dimension(subject)
        find_mode(subject, cause[i], tolerance)
        log_scale = np.log(find_axes(subject))
        for a in range(len(subject.mode)):
            out.mode[a, i] = subject.mode[a]
            log_scale -= 0.5 * subject.mode[a] ** 2
            for j in range(q):
                out.basis[a, j, i] = subject.basis[a, j]
            for b in range(len(subject.mode)):
                out.axes[a, b, i] = subject.axes[a, b]
            for k in range(causes):
                out.loading[a, k, i] = subject.loading[a, k]
        for k in range(causes):
            out.centre[k, i] = subject.centre[k]
        out.log_scale[i] = log_scale + (subject.centre[cause[i]] if cause[i] >= 0 else 0.0)


@helper
def _combine(target: Floats, constant: float, slopes: Floats, points: Floats) -> None:
    """``target = constant + slopes @ points``, over the first nodes of `points`."""
    slope, along = slopes[0], points[0]
    for node in range(len(target)):
        target[node] = constant + slope * along[node]
    for a in range(1, len(slopes)):
        slope, along = slopes[a], points[a]
        for node in range(len(target)):
            target[node] += slope * along[node]


@helper
def multiply(target: Floats, left: Floats, right: Floats) -> None:
    for node in range(len(target)):
        target[node] = left[node] * right[node]


@helper
def place_nodes(
    modes: Modes, exposure: Floats, cause: int, i: int, digits: float, grid: Grid, nodes: Nodes
) -> tuple[int, float]:
    """Fill `nodes.weights` and `nodes.frailty` for subject `i`.

    Returns the number of nodes and the log of the constant left out of the weights.
    """
    rank, causes = modes.loading.shape[:2]
    for a in range(rank):
        steepest = length = 0.0
        for k in range(causes):
            steepest = max(steepest, modes.loading[a, k, i] ** 2)
        for b in range(rank):
            length += modes.axes[a, b, i] ** 2
        # The tail away from the hazard is as wide as the prior: take a mean of the two SDs.
        grid.wanted[a] = nodes_for(np.sqrt(steepest / np.sqrt(length)), digits)
    count = build_rule(grid, digits)
    weights, u, at_mode = nodes.weights[:count], nodes.weighted[:count], 0.0
    for k in range(causes):
        _combine(nodes.frailty[k, :count], modes.centre[k, i], modes.loading[:, k, i], grid.nodes)
    for a in range(rank):
        at_mode -= 0.5 * modes.mode[a, i] ** 2
    event = 1.0 if cause >= 0 else 0.0
    log_hazard, rule = nodes.frailty[max(cause, 0)], grid.nodes[rank]
    at_mode += event * modes.centre[max(cause, 0), i]
    log_constant = modes.log_scale[i]
    for k in range(causes):
        hazard = exposure[k, i] * np.exp(min(modes.centre[k, i], 300.0))
        at_mode -= hazard
        log_constant -= hazard
    for node in range(count):
        weights[node] = rule[node] + event * log_hazard[node] - at_mode
    for a in range(rank):
        _combine(u, modes.mode[a, i], modes.axes[:, a, i], grid.nodes)
        for node in range(count):
            weights[node] -= 0.5 * u[node] * u[node]
    for k in range(causes):
        frailty, scale = nodes.frailty[k, :count], exposure[k, i]
        exponentiate(frailty)
        for node in range(count):
            weights[node] -= scale * frailty[node]
    exponentiate(weights)
    return count, log_constant


@helper
def _feature_covariance(
    i: int, count: int, total: float, v: Floats, nodes: Nodes, out: Moments
) -> None:
    rank, causes, features = len(out.mean), len(out.frailty), nodes.features
    weights, weighted = nodes.weights[:count], nodes.weighted[:count]
    at = rank
    for a in range(rank):
        centred, along, mean = features[a], v[a], out.mean[a, i]
        for node in range(count):
            centred[node] = along[node] - mean
        for b in range(a + 1):
            multiply(features[at, :count], centred, features[b])
            at += 1
    for k in range(causes):
        for node in range(count):
            features[at + k, node] = nodes.frailty[k, node]
        for a in range(rank):
            multiply(features[at + causes + k * rank + a, :count], nodes.frailty[k], features[a])
    for f in range(len(features)):
        nodes.means[f] = dot(weights, features[f]) / total
        multiply(weighted, weights, features[f])
        for g in range(f + 1):
            cov = dot(weighted, features[g]) / total - nodes.means[f] * nodes.means[g]
            out.features[f, g, i] = out.features[g, f, i] = cov


@kernel
def _integrate(
    modes: Modes,
    exposure: Floats,
    cause: Ints,
    digits: float,
    grid: Grid,
    nodes: Nodes,
    out: Moments,
) -> None:
    rank, causes, n = modes.loading.shape
    v = grid.nodes
    for i in range(n):
        count, log_constant = place_nodes(modes, exposure, cause[i], i, digits, grid, nodes)
        out.coarse[i] = grid.built[rank + 1]
        weights, weighted, total = nodes.weights[:count], nodes.weighted[:count], 0.0
        for node in range(count):
            total += weights[node]
        out.llf[i] = log_constant + np.log(total)
        for a in range(rank):
            out.mean[a, i] = dot(weights, v[a]) / total
            multiply(weighted, weights, v[a])
            for b in range(a + 1):
                cov = dot(weighted, v[b]) / total - out.mean[a, i] * out.mean[b, i]
                out.cov[a, b, i] = out.cov[b, a, i] = cov
        for k in range(causes):
            mass = dot(weights, nodes.frailty[k])
            out.frailty[k, i] = mass / total
            multiply(weighted, weights, nodes.frailty[k])
            for a in range(rank):
                out.tilted[k, a, i] = dot(weighted, v[a]) / mass
        if len(nodes.features):
            _feature_covariance(i, count, total, v, nodes, out)
