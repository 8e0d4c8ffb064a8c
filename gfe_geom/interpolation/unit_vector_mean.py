"""Kernels for the value and gradient of q ∝ Σ φᵢ α(cᵢ) vᵢ.

In the frame E at q, a nodal value is vᵢ = cᵢ q + Σ xᵢₐ Eₐ. With γ = c α, the value solves
Σ φᵢ αᵢ xᵢ = 0 and the local system is K = Σ φᵢ (γᵢ I - κ αᵢ′ xᵢ xᵢᵀ). Nodal values and frames are
stored with their first component times κ, so that a plain dot product is the metric's.
"""

import numpy as np

from gfe_geom.geometry.unit_vectors import arc_series
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.lanes import dot, empty, zeros

ONE, COSINE, ARC = 0, 1, 2  # α is 1, c, or θ / sin θ
_SERIES_REACH = 0.4
_SINGULAR = 1e-8
_SERIES = arc_series(40)


@kernel
def _frame(frame: Array, q: Array, kappa: float) -> None:
    """The images of e₁ … eₙ under the reflection or boost that takes ±e₀ to q."""
    n, _, lanes = frame.shape
    for a in range(n):
        for l in range(lanes):
            frame[a, 0, l] = -kappa * q[a + 1, l] * (1.0 if q[0, l] >= 0 else -1.0)
        for j in range(n):
            unit = 1.0 if a == j else 0.0
            for l in range(lanes):
                frame[a, j + 1, l] = unit - kappa * q[a + 1, l] * q[j + 1, l] / (1 + abs(q[0, l]))


@kernel
def gather(lifted: Array, nodes: Array, kappa: float, projective: bool) -> tuple[Array, Array]:
    """Nodal values ``(B, m, n + 1, L)`` and frames, with signs aligned to the first node's."""
    blocks, m, lanes = nodes.shape
    size = lifted.shape[1]
    values = empty((blocks, m, size, lanes))
    frames = empty((blocks, m, size - 1, size, lanes))
    sign = np.ones(lanes)
    for b in range(blocks):
        v, f = values[b], frames[b]
        for i in range(m):
            for j in range(size):
                for l in range(lanes):
                    v[i, j, l] = lifted[nodes[b, i, l], j] + 0.0
            _frame(f[i], v[i], kappa)
            if projective:
                for l in range(lanes):
                    sign[l] = 0.0
                for j in range(size):
                    for l in range(lanes):
                        sign[l] += v[i, j, l] * v[0, j, l]
            for j in range(size if projective else 1 if kappa < 0 else 0):
                for l in range(lanes):
                    v[i, j, l] *= -1.0 if sign[l] * kappa < 0 else 1.0
                for a in range(size - 1):
                    for l in range(lanes):
                        f[i, a, j, l] *= -1.0 if sign[l] * kappa < 0 else 1.0
    return values, frames


@kernel
def _arc(alpha: Array, derivatives: int) -> None:
    """θ / sin θ and derivatives, from the series near c = 1 and from (1 - c²) α′ = c α - 1."""
    lanes = alpha.shape[1]
    far = 1e-30
    for l in range(lanes):
        far = max(far, abs(1 - alpha[0, l]))
    terms = int(np.log(1e-19) / np.log(min(far, _SERIES_REACH) / 2)) + 2
    for k in range(derivatives + 1):
        for l in range(lanes):
            alpha[k + 1, l] = 0.0
        for term in range(terms - 1, -1, -1):
            coefficient = _SERIES[k, term]
            for l in range(lanes):
                alpha[k + 1, l] = alpha[k + 1, l] * (1 - alpha[0, l]) + coefficient
    for l in range(lanes if far > _SERIES_REACH else 0):
        c = alpha[0, l]
        if abs(1 - c) > _SERIES_REACH:
            square = (1 - c) * (1 + c)
            alpha[1, l] = (np.arccos(c) if c < 1 else np.arccosh(c)) / np.sqrt(abs(square))
            alpha[2, l] = (c * alpha[1, l] - 1) / square
            alpha[3, l] = (3 * c * alpha[2, l] + alpha[1, l]) / square
            alpha[4, l] = (5 * c * alpha[3, l] + 4 * alpha[2, l]) / square


@kernel
def _weights(alpha: Array, weight: int, derivatives: int) -> None:
    """Fill the rows α, α′, α″, α‴ that follow the row c."""
    if weight == ARC:
        _arc(alpha, derivatives)
        return
    for l in range(alpha.shape[1]):
        alpha[1, l] = alpha[0, l] if weight == COSINE else 1.0
    for k in range(2, 5):
        value = 1.0 if weight == COSINE and k == 2 else 0.0
        for l in range(alpha.shape[1]):
            alpha[k, l] = value


@kernel
def _invert(matrix: Array, pivot: Array, least: Array) -> None:
    """Gauss–Jordan in place. The `least` pivot is positive just if the matrix is definite."""
    n, _, lanes = matrix.shape
    for k in range(n):
        for l in range(lanes):
            least[l] = matrix[k, k, l] if k == 0 or not matrix[k, k, l] > least[l] else least[l]
        for l in range(lanes):
            pivot[l] = 1 / matrix[k, k, l] if abs(matrix[k, k, l]) > 1e-100 else 1.0
            matrix[k, k, l] = 1.0
        for b in range(n):
            for l in range(lanes):
                matrix[k, b, l] *= pivot[l]
        for a in range(n):
            if a != k:
                for l in range(lanes):
                    pivot[l] = matrix[a, k, l]
                    matrix[a, k, l] = 0.0
                for b in range(n):
                    for l in range(lanes):
                        matrix[a, b, l] -= pivot[l] * matrix[k, b, l]


@kernel
def _system(matrix: Array, phi: Array, x: Array, alpha: Array, kappa: float) -> None:
    """K = Σ φ (γ I - κ α′ x xᵀ)."""
    m, n, lanes = x.shape
    for a in range(n):
        for b in range(n):
            unit = 1.0 if a == b else 0.0
            for l in range(lanes):
                matrix[a, b, l] = 0.0
            for i in range(m):
                for l in range(lanes):
                    outer = kappa * alpha[i, 2, l] * x[i, a, l] * x[i, b, l]
                    matrix[a, b, l] += phi[i, l] * (unit * alpha[i, 0, l] * alpha[i, 1, l] - outer)


@kernel
def _normalize(q: Array, kappa: float, square: Array) -> None:
    """Scale q to a unit vector; on the hyperboloid, recompute q₀ instead."""
    size, lanes = q.shape
    for l in range(lanes):
        square[l] = q[0, l] * q[0, l] if kappa > 0 else 1.0
    for j in range(1, size):
        for l in range(lanes):
            square[l] += q[j, l] * q[j, l]
    for l in range(lanes):
        square[l] = np.sqrt(square[l])
    for j in range(size if kappa > 0 else 1):
        for l in range(lanes):
            q[j, l] = q[j, l] / square[l] if kappa > 0 else square[l]


@kernel
def _start(q: Array, phi: Array, v: Array, kappa: float, square: Array) -> None:
    """The projection of Σ φ v, or where there is none, the value of greatest weight."""
    m, size, lanes = v.shape
    for j in range(size):
        for l in range(lanes):
            q[j, l] = 0.0
        for i in range(m):
            for l in range(lanes):
                q[j, l] += phi[i, l] * v[i, j, l]
        sign = 1.0 if j == 0 else kappa
        for l in range(lanes):
            square[l] = (0.0 if j == 0 else square[l]) + sign * q[j, l] * q[j, l]
    for l in range(lanes):
        if square[l] < 1e-20 or (kappa < 0 and q[0, l] > 0):
            heaviest = 0
            for i in range(m):
                heaviest = i if phi[i, l] > phi[heaviest, l] else heaviest
            for j in range(size):
                q[j, l] = v[heaviest, j, l]
            square[l] = 1.0
    for l in range(lanes):
        square[l] = 1 / np.sqrt(square[l])
    for j in range(size):
        sign = kappa if j == 0 else 1.0
        for l in range(lanes):
            q[j, l] *= sign * square[l]
    if kappa < 0:
        _normalize(q, kappa, square)


@kernel
def _advance(q: Array, frame: Array, step: Array, size: Array, kappa: float, work: Array) -> None:
    """Move q by `step`, whose square is `size`, but by no more than about a half."""
    for l in range(len(size)):
        work[l] = 1 / np.sqrt(max(1.0, 4 * size[l]))
    for j in range(len(q)):
        for l in range(len(size) if kappa < 0 else 0):
            q[j, l] *= np.sqrt(1 + size[l] * work[l] * work[l])
        for a in range(len(step)):
            for l in range(len(size)):
                q[j, l] += work[l] * step[a, l] * frame[a, j, l]
    _normalize(q, kappa, work)


@kernel
def _weighted_sum(out: Array, weights: Array, x: Array, alpha: Array, first: int) -> None:
    """Σ wᵢ αᵢ xᵢ. With `first` = 1 the weights sum to zero, and equal values give exactly zero."""
    m, n, lanes = x.shape
    for a in range(n):
        for l in range(lanes):
            out[a, l] = 0.0
        for i in range(first, m):
            for l in range(lanes):
                base = first * (alpha[0, 1, l] * x[0, a, l])
                out[a, l] += weights[i, l] * (alpha[i, 1, l] * x[i, a, l] - base)


@kernel
def solve(
    values: Array, phi: Array, dphi: Array, kappa: float, weight: int, projective: bool
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Newton's method for q, with a gradient step wherever K is not positive definite.

    Returns q, E, x, the rows (c, α, α′, α″, α‴), K⁻¹, the slopes P, and where q is a minimum.
    """
    groups, m, d, lanes = dphi.shape
    n = values.shape[2] - 1
    qs, frames = empty((groups, n + 1, lanes)), empty((groups, n, n + 1, lanes))
    xs, alphas = empty((groups, m, n, lanes)), empty((groups, m, 5, lanes))
    inverses, slopes = empty((groups, n, n, lanes)), empty((groups, d, n, lanes))
    found = np.empty((groups, lanes), np.bool_)
    force, step, weights = empty((n, lanes)), empty((n, lanes)), empty((m, lanes))
    least, size, work = empty((lanes,)), zeros((lanes,)), empty((lanes,))
    for g in range(groups):
        v, p = values[g // len(phi)], phi[g % len(phi)]
        q, frame, x, alpha, inverse = qs[g], frames[g], xs[g], alphas[g], inverses[g]
        _start(q, p, v, kappa, work)
        # A step below 1e-8 leaves an error of its square. Far out on the hyperboloid, rounding
        # alone is as large as q₀² ε.
        last = weight == ONE
        for iteration in range(200):
            _frame(frame, q, kappa)
            for i in range(m):
                dot(alpha[i, 0], q, v[i], kappa)
                _weights(alpha[i], weight, 3 if last else 1)
                for a in range(n):
                    dot(x[i, a], frame[a], v[i], 1.0)
            _system(inverse, p, x, alpha, kappa)
            _invert(inverse, work, least)
            _weighted_sum(force, p, x, alpha, np.int64(0))
            for a in range(n):
                dot(step[a], inverse[a], force, 1.0)
                for l in range(lanes):
                    step[a, l] = step[a, l] if least[l] > _SINGULAR else force[a, l]
            dot(size, step, step, 1.0)
            moving = 0
            for l in range(lanes):
                tolerance = 1e-8 + 1e-14 * q[0, l] * q[0, l]
                found[g, l] = size[l] < tolerance * tolerance
                moving += not found[g, l]
            if last:
                break
            last = moving == 0 or iteration == 198
            _advance(q, frame, step, size, kappa, work)
        floor = -np.inf if weight != ARC else 0.0 if projective else -1 + 1e-14
        for i in range(m):
            for l in range(lanes):
                found[g, l] &= (least[l] > _SINGULAR) & (alpha[i, 0, l] > floor)
        for k in range(d):
            for i in range(m):
                for l in range(lanes):
                    weights[i, l] = dphi[g, i, k, l]
            _weighted_sum(force, weights, x, alpha, np.int64(1))
            for a in range(n):
                dot(slopes[g, k, a], inverse[a], force, 1.0)
    return qs, frames, xs, alphas, inverses, slopes, found
