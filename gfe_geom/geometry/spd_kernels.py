"""Compiled pieces of the affine-invariant geometry of small SPD matrices, p × p.

The two-point function is ℓ(q, v) = ∫₀¹ (q⁻¹ - B⁻¹) dτ / τ with B = (1 - τ) q + τ v. At q = I and
v = Λ, B⁻¹ is diagonal with entries r, and the k-th derivative along matrices D₁ … Dₖ, of which j
move v and the others q, is

    (-1)ᵏ Σ_permutations Tₖ[j, a, b, …, e] D₁[a, b] ⋯ Dₖ[·, e],
    Tₖ[j, a, …, e] = ∫₀¹ (δ_j0 - τʲ (1 - τ)ᵏ⁻ʲ rₐ ⋯ rₑ) dτ / τ.

No eigenvalue is subtracted from another, so repeated ones need no care.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import kernel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(13)


@kernel
def _sandwich(out: Array, left: Array, middle: Array) -> None:
    """out = left · middle · leftᵀ for a symmetric `middle`, exactly symmetric."""
    p = len(out)
    for i in range(p):
        for j in range(i + 1):
            total = 0.0
            for a in range(p):
                for b in range(p):
                    total += left[i, a] * middle[a, b] * left[j, b]
            out[i, j] = out[j, i] = total


@kernel
def _multiply(out: Array, left: Array, right: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 0.0
            for a in range(len(out)):
                out[i, j] += left[i, a] * right[a, j]


@kernel
def _frobenius(x: Array, y: Array) -> float:
    total = 0.0
    for a in range(len(x)):
        for b in range(len(x)):
            total += x[a, b] * y[a, b]
    return total


@kernel
def _jacobi(matrix: Array, rows: Array) -> None:
    """Make `matrix` diagonal by Jacobi's rotations, and leave its eigenvectors in `rows`."""
    p = len(matrix)
    for i in range(p):
        for j in range(p):
            rows[i, j] = i == j
    for _ in range(30):
        turned = False
        for i in range(p):
            for j in range(i):
                off, gap = matrix[i, j], (matrix[j, j] - matrix[i, i]) / 2
                if not off * off > 1e-34 * abs(matrix[i, i] * matrix[j, j]):
                    continue
                turned = True
                tan = off / (gap + np.copysign(np.sqrt(gap * gap + off * off), gap))
                cos = 1 / np.sqrt(1 + tan * tan)
                matrix[i, i] -= tan * off
                matrix[j, j] += tan * off
                matrix[i, j] = matrix[j, i] = 0.0
                for k in range(p):
                    x, y = rows[i, k], rows[j, k]
                    rows[i, k], rows[j, k] = cos * (x - tan * y), cos * (y + tan * x)
                    if k != i and k != j:
                        x, y = matrix[i, k], matrix[j, k]
                        matrix[i, k] = matrix[k, i] = cos * (x - tan * y)
                        matrix[j, k] = matrix[k, j] = cos * (y + tan * x)
        if not turned:
            return


@kernel
def cholesky(matrices: Array) -> tuple[Array, Array]:
    """R and R⁻¹. R has NaN or zero on its diagonal where a matrix is not positive definite."""
    root, inverse = np.zeros(matrices.shape), np.zeros(matrices.shape)
    for k in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                rest = matrices[k, i, j]
                for a in range(j):
                    rest -= root[k, i, a] * root[k, j, a]
                root[k, i, j] = np.sqrt(rest) if i == j else rest / root[k, j, j]
            for j in range(i + 1):
                rest = 1.0 if i == j else 0.0
                for a in range(j, i):
                    rest -= root[k, i, a] * inverse[k, a, j]
                inverse[k, i, j] = rest / root[k, i, i]
    return root, inverse


@kernel
def congruent(matrices: Array, basis: Array) -> Array:
    """R Bₐ Rᵀ for each matrix R and each a."""
    p = basis.shape[1]
    out = np.empty((len(matrices), len(basis), p, p))
    for k in range(len(matrices)):
        for a in range(len(basis)):
            _sandwich(out[k, a], matrices[k], basis[a])
    return out


@kernel
def exp(root: Array, steps: Array) -> Array:
    """R exp(S) Rᵀ. The symmetric matrices S are overwritten."""
    p = root.shape[1]
    out, rows, both = np.empty(root.shape), np.empty((p, p)), np.zeros((p, p))
    for k in range(len(root)):
        _jacobi(steps[k], rows)
        for i in range(p):
            steps[k, i, i] = np.exp(steps[k, i, i])
            for j in range(p):
                both[i, j] = 0.0
                for a in range(p):
                    both[i, j] += root[k, i, a] * rows[j, a]
        _sandwich(out[k], both, steps[k])
    return out


@kernel
def diagonalize(inverse_root: Array, targets: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Λ and Uᵀ of R⁻¹ v R⁻ᵀ, and its log in the basis."""
    count, m, p, _ = targets.shape
    values, rows = np.empty((count, m, p)), np.empty(targets.shape)
    logs, whitened = np.zeros((count, m, len(basis))), np.empty((p, p))
    for k in range(count):
        for i in range(m):
            _sandwich(whitened, inverse_root[k], targets[k, i])
            _jacobi(whitened, rows[k, i])
            for e in range(p):
                values[k, i, e] = whitened[e, e]
                log = np.log(whitened[e, e])
                for a in range(len(basis)):
                    for x in range(p):
                        for y in range(p):
                            logs[k, i, a] += (
                                log * rows[k, i, e, x] * basis[a, x, y] * rows[k, i, e, y]
                            )
    return values, rows, logs


def rotate_basis(rows: Array, basis: Array) -> Array:
    """Uᵀ Bₐ U, ``(N, m, n, p, p)``."""
    rotated = congruent(rows.reshape(-1, *basis.shape[1:]), basis)
    return rotated.reshape(*rows.shape[:2], *basis.shape)


@kernel
def rotate_frames(rows: Array, inverse_root: Array, frames: Array) -> Array:
    """Uᵀ R⁻¹ Fₐ R⁻ᵀ U, ``(N, m, n, p, p)``."""
    out, both = np.empty(frames.shape), np.empty(inverse_root.shape[1:])
    for k in range(frames.shape[0]):
        for i in range(frames.shape[1]):
            _multiply(both, rows[k, i], inverse_root[k])
            for a in range(frames.shape[2]):
                _sandwich(out[k, i, a], both, frames[k, i, a])
    return out


@kernel
def _integrate(values: Array, order: int, t1: Array, t2: Array, t3: Array) -> None:
    """T₁ up to T_order, by Gauss rules on panels no longer than their distance from a pole of r.

    Only j ≤ 2 is needed, because Pₖ always moves q.
    """
    p = len(values)
    t1[:], t2[:], t3[:] = 0.0, 0.0, 0.0
    r = np.empty(p)
    for side in range(2):  # side 1 counts from τ = 1, so that 1 - τ keeps its digits
        pole = 1 / values.max() if side == 0 else values.min()
        near = values.max() < 2 and values.min() > 0.5
        if near and side == 1:
            return
        low, end = 0.0, 1.0 if near else 0.5
        while low < end:
            high = end if near else min(end, 2 * low + pole)
            for node in range(len(_NODES)):
                x = low + (high - low) * (1 + _NODES[node]) / 2
                tau, rest = (x, 1 - x) if side == 0 else (1 - x, x)
                weight = _WEIGHTS[node] * (high - low) / (2 * tau)
                for a in range(p):
                    r[a] = 1 / (rest + tau * values[a])
                for a in range(p):
                    for b in range(p):
                        two = weight * r[a] * r[b]
                        t1[0, a, b] += weight - rest * two
                        t1[1, a, b] -= tau * two
                        for c in range(p if order > 1 else 0):
                            three = two * r[c]
                            t2[0, a, b, c] += weight - rest * rest * three
                            t2[1, a, b, c] -= tau * rest * three
                            t2[2, a, b, c] -= tau * tau * three
                            for e in range(p if order > 2 else 0):
                                four = three * r[e] * rest
                                t3[0, a, b, c, e] += weight - rest * rest * four
                                t3[1, a, b, c, e] -= tau * rest * four
                                t3[2, a, b, c, e] -= tau * tau * four
            low = high


@kernel
def _tables(p: int) -> tuple[Array, Array, Array]:
    return np.empty((2, p, p)), np.empty((3, p, p, p)), np.empty((3, p, p, p, p))


@kernel
def _combine(out: Array, steps: Array, directions: Array) -> None:
    """The matrix of a step in the chart."""
    for x in range(len(out)):
        for y in range(len(out)):
            out[x, y] = 0.0
            for a in range(len(steps)):
                out[x, y] += steps[a] * directions[a, x, y]


@kernel
def _add_second(out: Array, t2: Array, w: Array, x: Array) -> None:
    """Add the matrix that pairs with any symmetric Y to give w·ℓ″[x, Y]."""
    for a in range(len(out)):
        for b in range(len(out)):
            for c in range(len(out)):
                out[b, c] += 2 * t2[a, b, c] * w[a, c] * x[a, b]


@kernel
def _add_third(out: Array, t3: Array, w: Array, slope: Array, x: Array) -> None:
    """Add the matrix that pairs with any symmetric Y to give w·ℓ‴[slope, x, Y]."""
    for a in range(len(out)):
        for b in range(len(out)):
            for c in range(len(out)):
                for e in range(len(out)):
                    factor = 2 * t3[a, b, c, e] * w[a, e]
                    out[c, e] -= factor * (slope[a, b] * x[b, c] + x[a, b] * slope[b, c])
                    out[b, c] -= factor * x[a, b] * slope[c, e]


@kernel
def _second_rows(out: Array, t2: Array, w: Array, directions: Array, work: Array) -> None:
    """out[a, y] = w·ℓ″[direction a of s, direction y]."""
    n = len(out)
    for a in range(n):
        for j in range(2):
            work[:] = 0.0
            _add_second(work, t2[j], w, directions[a])
            for y in range(j * n, j * n + n):
                out[a, y] = _frobenius(work, directions[y])


@kernel
def first(values: Array, chart: Array, directions: Array, j: int) -> Array:
    """ℓ′ along `directions`, which move q if j is 0 and v if it is 1."""
    count, m, n, p, _ = chart.shape
    out = np.zeros((count, m, n, n))
    t1, t2, t3 = _tables(p)
    for k in range(count):
        for i in range(m):
            _integrate(values[k, i], np.int64(1), t1, t2, t3)
            for a in range(n):
                for b in range(n):
                    total = 0.0
                    for x in range(p):
                        for y in range(p):
                            total -= t1[j, x, y] * chart[k, i, a, x, y] * directions[k, i, b, x, y]
                    out[k, i, a, b] = total
    return out


@kernel
def along(values: Array, directions: Array, slopes: Array) -> Array:
    """See `TwoPoint.along`. T₂ is symmetric, so Pₖ may take the place of the output."""
    count, m, p = values.shape
    _, d, n = slopes.shape
    out = np.empty((count, m, d, n, 2 * n))
    t1, t2, t3 = _tables(p)
    slope, work = np.empty((p, p)), np.empty((p, p))
    for k in range(count):
        for i in range(m):
            _integrate(values[k, i], np.int64(2), t1, t2, t3)
            for e in range(d):
                _combine(slope, slopes[k, e], directions[k, i])
                _second_rows(out[k, i, e], t2, slope, directions[k, i], work)
    return out


@kernel
def _add_node_curvature(out: Array, gradient: Array, values: Array, nodal: Array) -> None:
    """A node moves as v + T + ½ T v⁻¹ T, which adds the gradient in v paired with T v⁻¹ T."""
    n, p, _ = nodal.shape
    for x in range(n):
        for y in range(n):
            for a in range(p):
                for b in range(p):
                    for c in range(p):
                        pair = (gradient[a, c] + gradient[c, a]) / (2 * values[b])
                        out[n + x, n + y] += pair * nodal[x, a, b] * nodal[y, b, c]


@kernel
def second(
    values: Array, directions: Array, slopes: Array, nu: Array, mu: Array
) -> tuple[Array, Array]:
    """See `TwoPoint.second`."""
    count, m, p = values.shape
    _, d, n = slopes.shape
    total, mixed = np.empty((count, m, 2 * n, 2 * n)), np.empty((count, m, d, n, 2 * n))
    t1, t2, t3 = _tables(p)
    slope, mus = np.empty((d, p, p)), np.empty((d, p, p))
    nus, work = np.empty((p, p)), np.empty((p, p))
    for k in range(count):
        for i in range(m):
            _integrate(values[k, i], np.int64(3), t1, t2, t3)
            x = directions[k, i]
            _combine(nus, nu[k, i], x)
            for e in range(d):
                _combine(slope[e], slopes[k, e], x)
                _combine(mus[e], mu[k, i, e], x)
                _second_rows(mixed[k, i, e], t2, mus[e], x, work)
            for a in range(2 * n):
                for moves in range(a // n + 1):
                    j = a // n + moves
                    work[:] = 0.0
                    _add_second(work, t2[j], nus, x[a])
                    for e in range(d):
                        _add_third(work, t3[j], mus[e], slope[e], x[a])
                    for b in range(moves * n, moves * n + n):
                        total[k, i, a, b] = total[k, i, b, a] = _frobenius(work, x[b])
            for a in range(p):
                for b in range(p):
                    work[a, b] = -t1[1, a, b] * nus[a, b]
            for e in range(d):
                _add_second(work, t2[1], mus[e], slope[e])
            _add_node_curvature(total[k, i], work, values[k, i], x[n:])
    return total, mixed
