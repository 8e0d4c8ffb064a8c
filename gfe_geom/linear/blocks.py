"""Block diagonal matrices, as arrays ``(dim, dim, n)`` with one small matrix for each node.

The nodes come last, since NumPy is slow on short axes. Formulas replace LAPACK where its overhead
would exceed the arithmetic.
"""

from collections.abc import Sequence

import numpy as np

from gfe_geom.runtime.aliases import Array


def multiply(blocks: Array, vectors: Array) -> Array:
    """Return the product of each block with its node's row of `vectors`, ``(n, dim)``."""
    return np.einsum("abn,bn->an", blocks, vectors.T.copy()).T.copy()


def piece_norms(blocks: Array, pieces: Sequence[slice]) -> Array:
    """Return the root mean square of the singular values of each piece's block, ``(dim, n)``.

    The `pieces` are the columns that share a physical unit. Unlike a single entry, the result
    does not depend on the frames.
    """
    norms = np.empty(blocks.shape[1:])
    for piece in pieces:
        own = blocks[piece, piece]
        unit = max(own.max(), -own.min()) or 1.0
        own = own / unit
        norms[piece] = unit * np.sqrt(np.einsum("abn,abn->n", own, own) / len(own))
    return norms


def inverse(blocks: Array) -> Array | None:
    """Return the inverses of blocks whose entries are of order one, or None if any is singular."""
    if len(blocks) > 2:
        try:
            return np.linalg.inv(blocks.transpose(2, 0, 1)).transpose(1, 2, 0).copy()
        except np.linalg.LinAlgError:
            return None
    if len(blocks) == 1:
        return 1 / blocks if blocks.all() else None
    (a, b), (c, d) = blocks
    determinant = a * d - b * c
    return np.array([[d, -b], [-c, a]]) / determinant if determinant.all() else None


def square_root(blocks: Array, zero: float) -> tuple[Array, Array]:
    """Return the symmetric roots of symmetric `blocks`, and each one's least eigenvalue ``(n,)``.

    Eigenvalues up to `zero` count as zero in the roots.
    """
    dim = len(blocks)
    identity = np.eye(dim)[:, :, None]
    diagonal = np.einsum("aan->an", blocks)
    if np.abs(blocks - identity * diagonal).max() <= zero:
        return identity * np.sqrt(diagonal * (diagonal > zero)), diagonal.min(axis=0)
    if dim == 2:  # by Cayley and Hamilton, the root is (S + √(λ₁ λ₂) I) / (√λ₁ + √λ₂)
        mean = diagonal.mean(axis=0)
        radius = np.hypot(diagonal[0] - mean, blocks[0, 1])
        low, high = (np.sqrt(each * (each > zero)) for each in (mean - radius, mean + radius))
        roots = (blocks + identity * (low * high)) / np.where(high > 0, low + high, np.inf)
        return roots, mean - radius
    values, vectors = np.linalg.eigh(blocks.transpose(2, 0, 1))
    roots = (vectors * np.sqrt(values * (values > zero))[:, None]) @ vectors.mT
    return roots.transpose(1, 2, 0).copy(), values[:, 0]
