"""Small-matrix algebra on many subjects at once.

The last axis of every array is the subject. Innermost loops run over it and so vectorise,
which loops over a 10 x 10 matrix do not.
"""

import numpy as np

from jmfit._compile import kernel
from jmfit._typing import Floats, Ints


def product(left: Floats, right: Floats, *, flip_left: bool = False, flip: bool = False) -> Floats:
    """Each subject's ``left @ right``. `flip_left` transposes `left`, and `flip` `right`."""
    out = np.zeros((left.shape[int(flip_left)], right.shape[int(not flip)], left.shape[2]))
    _add_product(out, np.ascontiguousarray(left), np.ascontiguousarray(right), flip_left, flip)
    return out


def add_product(out: Floats, left: Floats, right: Floats, *, flip: bool = False) -> None:
    """Add each subject's ``left @ right`` to the contiguous array `out`."""
    _add_product(out, np.ascontiguousarray(left), np.ascontiguousarray(right), False, flip)


def apply(matrix: Floats, vector: Floats) -> Floats:
    """Each subject's matrix (m, k, n) times its vector (k, n)."""
    return product(matrix, vector[:, None])[:, 0]


def shared_product(matrix: Floats, right: Floats) -> Floats:
    """One matrix times every subject's matrix or vector."""
    flat = right.reshape(len(right), int(np.prod(right.shape[1:])))
    return (matrix @ flat).reshape(len(matrix), *right.shape[1:])


def banded_product(
    rows: Floats, first: Ints, width: Ints, other: Floats, *, flip: bool = False
) -> Floats:
    """``band @ other``, or with `flip` ``other @ band.T``.

    Row i of `band` is ``rows[i, :width[i]]`` from column ``first[i]``, and zero elsewhere.
    """
    shape = (len(other), len(rows)) if flip else (len(rows), other.shape[1])
    out = np.empty((*shape, other.shape[2]))
    _banded_product(out, rows, first, width, np.ascontiguousarray(other), flip)
    return out


def summed_outer(left: Floats, right: Floats) -> Floats:
    """The sum over subjects of ``left @ right.T``, for matrices or for vectors."""
    size = int(np.prod(left.shape[1:]))
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T


def cholesky(matrix: Floats) -> Floats:
    """Each subject's lower Cholesky factor, for the few dimensions of the integral."""
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        lower[j:, j] = column / np.sqrt(np.maximum(column[0], 1e-300))
    return lower


@kernel
def _add_product(out: Floats, left: Floats, right: Floats, flip_left: bool, flip: bool) -> None:
    inner = right.shape[1] if flip else right.shape[0]
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            target = out[i, j]
            # Two terms at a time halve the passes over `target`.
            for k in range(0, inner, 2):
                m = min(k + 1, inner - 1)
                second = 1.0 if m > k else 0.0
                a, c = (left[k, i], left[m, i]) if flip_left else (left[i, k], left[i, m])
                b, d = (right[j, k], right[j, m]) if flip else (right[k, j], right[m, j])
                for s in range(len(target)):
                    target[s] += a[s] * b[s] + second * c[s] * d[s]


@kernel
def _banded_product(
    out: Floats, rows: Floats, first: Ints, width: Ints, other: Floats, flip: bool
) -> None:
    for i in range(len(rows)):
        for j in range(other.shape[0] if flip else other.shape[1]):
            target = out[j, i] if flip else out[i, j]
            for k in range(width[i]):
                a, b = rows[i, k], other[j, first[i] + k] if flip else other[first[i] + k, j]
                if k == 0:
                    for s in range(len(target)):
                        target[s] = a[s] * b[s]
                else:
                    for s in range(len(target)):
                        target[s] += a[s] * b[s]


@kernel
def _subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    for s in range(len(target)):
        target[s] -= left[s] * right[s]


@kernel
def _multiply(target: Floats, factor: Floats) -> None:
    for s in range(len(target)):
        target[s] *= factor[s]


@kernel
def inverse_root(lower: Floats, root: Floats) -> None:
    """Write into `root`, all zeros, the upper triangular R with ``R R' = inverse(A)``.

    `lower` holds the lower triangle of A by rows, (q (q + 1) / 2, n), and is overwritten.
    """
    for i in range(root.shape[0]):
        row = i * (i + 1) // 2
        for j in range(i + 1):  # row i of the Cholesky factor
            other = j * (j + 1) // 2
            for k in range(j):
                _subtract_product(lower[row + j], lower[row + k], lower[other + k])
            if j < i:
                _multiply(lower[row + j], root[j, j])
        pivot, inverse = lower[row + i], root[i, i]
        for s in range(len(pivot)):
            inverse[s] = 1.0 / np.sqrt(pivot[s])
        for j in range(i):  # row i of its inverse, stored as column i
            for k in range(j, i):
                _subtract_product(root[j, i], lower[row + k], root[j, k])
            _multiply(root[j, i], inverse)
