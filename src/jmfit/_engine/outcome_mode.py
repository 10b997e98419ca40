"""Reduce one subject's integral to r dimensions, and find the mode and axes of its integrand.

Given the markers, the log hazards are ``centre + loading' u`` with ``u ~ N(0, I_r)``. The outcome
multiplies that density by ``exp(eta[cause] - sum_k exposure[k] exp(eta[k]))``.
"""

from typing import NamedTuple

import numpy as np

from jmfit._compile import strict_helper
from jmfit._typing import Floats

_DEPENDENT = 1e-14  # squared sine under which a cause's direction adds no axis


class Subject(NamedTuple):
    """Scratch space for the subject at hand."""

    exposure: Floats  # (K,)
    centre: Floats  # (K,) log hazards at u = 0, and then at the mode
    hazard: Floats  # (K,) exposure * exp(log hazard) at the mode
    basis: Floats  # (K, q) the causes' directions, and then r orthonormal (or zero) rows
    loading: Floats  # (r, K) on u, and then on the axes
    mode: Floats  # (r,)
    step: Floats  # (r,)
    curvature: Floats  # (r, r) its Cholesky factor
    axes: Floats  # (r, r) by rows: u = mode + axes' v makes the curvature in v the identity


def empty_subject(causes: int, q: int) -> Subject:
    r = min(causes, q)
    shapes = [causes, causes, causes, (causes, q), (r, causes), r, r, (r, r), (r, r)]
    return Subject(*(np.zeros(shape) for shape in shapes))  # type: ignore[arg-type]


@strict_helper
def reduce_dimension(subject: Subject) -> None:
    """Thin QR factorisation by Gram-Schmidt. Directions may be dependent, or all zero."""
    basis, loading = subject.basis, subject.loading
    found = 0
    for k in range(basis.shape[0]):
        explained = 0.0
        for a in range(loading.shape[0]):
            along = 0.0
            if a < found:
                for j in range(basis.shape[1]):
                    along += basis[a, j] * basis[k, j]
                for j in range(basis.shape[1]):
                    basis[k, j] -= along * basis[a, j]
            loading[a, k] = along
            explained += along * along
        left = 0.0
        for j in range(basis.shape[1]):
            left += basis[k, j] ** 2
        is_new = found < loading.shape[0] and left > _DEPENDENT * explained + 1e-200
        scale = 1.0 / np.sqrt(left) if is_new else 0.0
        for j in range(basis.shape[1]):
            entry, basis[k, j] = basis[k, j], 0.0
            basis[found, j] = scale * entry
        if is_new:
            loading[found, k] = np.sqrt(left)
            found += 1


@strict_helper
def find_mode(subject: Subject, cause: int, tolerance: float) -> None:
    """Damped Newton from u = 0, until the squared step in SDs is under `tolerance`."""
    loading, hazard, mode, step = subject.loading, subject.hazard, subject.mode, subject.step
    chol, centre = subject.curvature, subject.centre
    rank, causes = loading.shape
    for a in range(rank):
        mode[a] = 0.0
    for _ in range(400):
        for k in range(causes):
            hazard[k] = subject.exposure[k] * np.exp(min(centre[k], 300.0))
        decrement = 0.0
        for a in range(rank):
            gradient = (loading[a, cause] if cause >= 0 else 0.0) - mode[a]
            for k in range(causes):
                gradient -= loading[a, k] * hazard[k]
            for b in range(a + 1):
                entry = 1.0 if a == b else 0.0
                for k in range(causes):
                    entry += loading[a, k] * loading[b, k] * hazard[k]
                for c in range(b):
                    entry -= chol[a, c] * chol[b, c]
                if b < a:
                    chol[a, b] = entry / chol[b, b]
                    gradient -= chol[a, b] * step[b]
                else:
                    chol[a, a] = np.sqrt(max(entry, 1.0))  # only rounding takes it under 1
            step[a] = gradient / chol[a, a]
            decrement += step[a] ** 2
        for a in range(rank - 1, -1, -1):
            for b in range(a + 1, rank):
                step[a] -= chol[b, a] * step[b]
            step[a] /= chol[a, a]
        rise = 0.0
        for k in range(causes):
            change = 0.0
            for a in range(rank):
                change += loading[a, k] * step[a]
            rise = max(rise, change)
        # This length cannot overshoot a sum of exponentials.
        length = 1.0 if rise < 0.5 else np.log1p(rise) / rise
        for a in range(rank):
            mode[a] += length * step[a]
            for k in range(causes):
                centre[k] += length * step[a] * loading[a, k]
        if not decrement > tolerance:
            break


@strict_helper
def _rotate(matrix: Floats, a: int, b: int, cosine: float, sine: float) -> None:
    for j in range(matrix.shape[1]):
        first, second = matrix[a, j], matrix[b, j]
        matrix[a, j], matrix[b, j] = cosine * first - sine * second, sine * first + cosine * second


@strict_helper
def find_axes(subject: Subject) -> float:
    """Whiten by the curvature and turn to the log hazards' principal axes; return the volume.

    The hazards then vary little along the later axes, which need few nodes.
    """
    loading, axes, chol = subject.loading, subject.axes, subject.curvature
    rank, causes = loading.shape
    volume = 1.0
    for a in range(rank):
        inverse = 1.0 / chol[a, a]
        volume *= inverse
        for j in range(rank):
            entry = 1.0 if j == a else 0.0
            for b in range(a):
                entry -= chol[a, b] * axes[b, j]
            axes[a, j] = entry * inverse
        for k in range(causes):
            entry = loading[a, k]
            for b in range(a):
                entry -= chol[a, b] * loading[b, k]
            loading[a, k] = entry * inverse
    for _ in range(1 if rank < 3 else 4):  # Jacobi sweeps; any rotation is valid, so a few do
        for a in range(rank):
            for b in range(a + 1, rank):
                gap = cross = 0.0
                for k in range(causes):
                    gap += loading[b, k] ** 2 - loading[a, k] ** 2
                    cross += 2.0 * loading[a, k] * loading[b, k]
                if abs(cross) > 1e-100:
                    tangent = cross / (gap + np.copysign(np.sqrt(gap**2 + cross**2), gap))
                    cosine = 1.0 / np.sqrt(1.0 + tangent**2)
                    _rotate(loading, a, b, cosine, cosine * tangent)
                    _rotate(axes, a, b, cosine, cosine * tangent)
    return volume
