"""The log of a Stiefel manifold's canonical metric, for many pairs at once.

geomstats iterates on one pair at a time, which takes 50 ms for each that is far apart. The method
here is that of Zimmermann and Hüper, *Computing the Riemannian logarithm on the Stiefel manifold:
metrics, methods, and performance*, SIAM J. Matrix Anal. Appl. 43, 2022.

Both points, with p columns each, are written in a basis of m ≤ 2p vectors that begins with the
start. The end is completed to a rotation V of Rᵐ, whose added columns are turned until
log V = [[A, -Bᵀ], [B, C]] has C = 0. The log is then the first block column, in that basis.
"""

import numpy as np

from gfe_geom.geometry.protocols.base import EPSILON, TINY
from gfe_geom.runtime.aliases import Array

# The iteration converges only linearly, and slowly for far pairs.
_MAX_ITERATIONS = 200
# It ends when C is at the rounding level, or is small and no longer shrinks.
_CONVERGED = 4 * EPSILON
_STAGNANT = 1e-10
# A rotation whose cosine is this near to -1 is a half turn, which has no unique log.
_HALF_TURN = 1e-12
# The eigenvalues of S in `_correction` are cut off here, so that Γ is at most five times C. That
# acts only on pairs that are over 2.2 radians apart. At √6 radians, S would be singular.
_MAX_EIGENVALUE = -0.1


def _rotation_log(rotations: Array) -> Array:
    """Return the logs of `rotations` ``(k, m, m)``, or NaN for a half turn.

    In each invariant plane, the symmetric part is cos θ, and the log is θ / sin θ times the skew
    part.
    """
    skew = (rotations - rotations.mT) / 2
    cosines, axes = np.linalg.eigh(rotations - skew)
    skew_on_axes = skew @ axes
    sines = np.linalg.norm(skew_on_axes, axis=1) + TINY
    ratios = np.where(cosines + 1 > _HALF_TURN, np.arctan2(sines, cosines) / sines, np.nan)
    logs = skew_on_axes * ratios[:, None] @ axes.mT
    return (logs - logs.mT) / 2


def _complete_to_rotation(columns: Array) -> Array:
    """Return the rotations that begin with `columns` ``(k, m, p)`` and lie nearest the identity."""
    p = columns.shape[2]
    complement = np.linalg.qr(columns, mode="complete").Q[:, :, p:]
    left, _, right = np.linalg.svd(complement[:, p:])
    complement = complement @ right.mT
    determinants = np.linalg.det(np.concatenate([columns, complement @ left.mT], axis=2))
    # If that is a reflection, flip the direction of the least singular value, as in Procrustes.
    complement[:, :, -1] *= np.sign(determinants)[:, None]
    return np.concatenate([columns, complement @ left.mT], axis=2)


def _correction(b: Array, c: Array) -> Array:
    """Return the rotation of the added columns that nearly cancels the block C of the log.

    `b` is the block B, ``(k, m - p, p)``, and `c` is C, ``(k, m - p, m - p)``. The result is the
    Cayley transform of the Γ that solves S Γ + Γ S = C, with S = B Bᵀ / 12 - I / 2.

    By the Baker–Campbell–Hausdorff series, turning those columns by exp Γ changes C to about
    C + Γ - (B Bᵀ Γ + Γ B Bᵀ) / 12, and the equation sets that to zero.
    """
    values, axes = np.linalg.eigh(b @ b.mT)
    values = np.minimum(values / 12 - 0.5, _MAX_EIGENVALUE)
    gamma = axes @ (axes.mT @ c @ axes / (values[:, None] + values[:, :, None])) @ axes.mT
    identity = np.eye(c.shape[1])
    return np.linalg.solve(identity - gamma / 2, identity + gamma / 2)


def stiefel_log(point: Array, base_point: Array) -> Array:
    """Return the logs between matrices ``(..., n, p)`` with p < n, or NaN where none is found."""
    point, base_point = np.broadcast_arrays(point, base_point)
    n, p = point.shape[-2:]
    starts = base_point.reshape(-1, n, p)
    ends = point.reshape(-1, n, p)
    normals = np.linalg.qr(np.concatenate([starts, ends], axis=2)).Q[:, :, p:]
    bases = np.concatenate([starts, normals], axis=2)
    vectors = np.full(ends.shape, np.nan)
    # These three arrays hold only the pairs that have not converged yet.
    active = np.arange(len(ends))
    rotations = _complete_to_rotation(bases.mT @ ends)
    previous_error = np.full(len(ends), np.inf)
    for _ in range(_MAX_ITERATIONS):
        logs = _rotation_log(rotations)
        error = np.abs(logs[:, p:, p:]).max(axis=(1, 2))
        done = (error <= _CONVERGED) | ((error < _STAGNANT) & (error >= previous_error))
        vectors[active[done]] = bases[active[done]] @ logs[done, :, :p]
        remaining = ~done & np.isfinite(error)
        if not remaining.any():
            break
        active = active[remaining]
        rotations = rotations[remaining]
        previous_error = error[remaining]
        logs = logs[remaining]
        rotations[:, :, p:] = rotations[:, :, p:] @ _correction(logs[:, p:, :p], logs[:, p:, p:])
    return vectors.reshape(point.shape)
