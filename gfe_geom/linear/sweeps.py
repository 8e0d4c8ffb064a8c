"""Block Jacobi sweeps, which invert a matrix whose nodes are only weakly coupled."""

import math

import numpy as np
import scipy.sparse

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Action
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array

_PROBES, _SLOWEST, _MOST = 8, 0.75, 30


def _inverses(blocks: Array) -> Array:
    """Of ``(n, dim, dim)``. LAPACK's overhead would exceed the arithmetic of the smallest."""
    if blocks.shape[1] > 2:
        return np.linalg.inv(blocks)
    if blocks.shape[1] == 1:
        return 1 / blocks
    a, b, c, d = blocks.reshape(-1, 4).T
    return (np.stack([d, -b, -c, a], axis=1) / (a * d - b * c)[:, None]).reshape(blocks.shape)


def sweeps(matrix: BlockMatrix, vectors: Vectors, stiffness: Array, rtol: float) -> Action | None:
    """The inverse on the free unknowns to `rtol`, or None if sweeps would converge slowly."""
    (count, dim), roots = stiffness.shape, np.sqrt(stiffness)
    scale = vectors.free / roots
    blocks = matrix.diagonal_blocks() * scale[:, :, None] * scale[:, None]
    np.einsum("kaa->ka", blocks)[...] += ~vectors.free
    try:
        with vectors.team.apart():
            inverses = _inverses(blocks) * scale[:, :, None] * scale[:, None]
    except np.linalg.LinAlgError:
        return None
    columns = np.arange(count * dim, dtype=np.int32).reshape(count, 1, dim).repeat(dim, axis=1)
    starts = np.arange(count * dim + 1, dtype=np.int32) * dim
    nodal = scipy.sparse.csr_matrix((inverses.ravel(), columns.ravel(), starts), matrix.shape)
    roots = roots.ravel()

    def following(change: Array) -> Array:
        return change - nodal @ (matrix @ change)

    def size(change: Array) -> float:
        return vectors.max(np.abs(change * roots))

    probe = (vectors.team.random(np.ones((count, dim), bool)) * scale).ravel()
    for _ in range(_PROBES // 2):
        probe = following(probe)
    before = size(probe)
    for _ in range(_PROBES // 2):
        probe = following(probe)
    rate = (size(probe) / before) ** (2 / _PROBES) if before else 0.0
    if not (rate <= _SLOWEST and math.isfinite(before)):
        return None

    def solve(residual: Array) -> Array:
        total = change = nodal @ residual.ravel()
        enough = rtol * size(change) * (1 - rate)
        for _ in range(_MOST):
            if not rate * size(change) > enough:
                break
            change = following(change)
            total = total + change
        return total.reshape(residual.shape)

    return solve
