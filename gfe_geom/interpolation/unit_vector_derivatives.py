"""Kernels for the derivatives of q ∝ Σ φᵢ α(cᵢ) vᵢ in the nodal values.

In the orthographic chart the two-point function is ℓ = α(c) x - γ(c) s, with γ = c α. For a node
with the frame F, M = E·F and b = F·q, so that a nodal step t changes x by M t and c by κ b·t.
The formulas are those of the theory page, under "Unit vectors".
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.lanes import dot, empty, zeros


@kernel
def _combine(out: Array, weights: Array, rows: Array) -> None:
    """out = Σ weightsⱼ rowsⱼ, which is rowsᵀ weights."""
    count, n, lanes = rows.shape
    for a in range(n):
        for l in range(lanes):
            out[a, l] = weights[0, l] * rows[0, a, l]
        for j in range(1, count):
            for l in range(lanes):
                out[a, l] += weights[j, l] * rows[j, a, l]


@kernel
def _multiply(out: Array, left: Array, right: Array) -> None:
    """out = left right."""
    for a in range(len(out)):
        _combine(out[a], left[a], right)


@kernel
def _gamma(out: Array, alpha: Array) -> None:
    """γ, γ′ and γ″ from the rows c, α, α′, α″."""
    for k in range(3):
        for l in range(out.shape[1]):
            out[k, l] = alpha[0, l] * alpha[k + 1, l] + k * alpha[k, l]


@kernel
def field(q: Array, frame: Array, slopes: Array) -> Array:
    """The value q and the gradient E Pₖ."""
    groups, size, lanes = q.shape
    out = empty((groups, 1 + slopes.shape[1], size, lanes))
    for g in range(groups):
        for j in range(size):
            for l in range(lanes):
                out[g, 0, j, l] = q[g, j, l]
        for k in range(slopes.shape[1]):
            _combine(out[g, k + 1], slopes[g, k], frame[g])
    return out


@kernel
def add_chart_second(q: Array, kappa: float, flux: Array, hessian: Array) -> None:
    """The chart has q″ = -κ q I and q‴ = 0."""
    groups, rows, n = hessian.shape[:3]
    normal = np.empty(q.shape[2])
    for g in range(groups):
        for k in range(rows):
            dot(normal, flux[g, k], q[g], -kappa)
            for a in range(n):
                for l in range(len(normal)):
                    hessian[g, k, a, 0, a, l] += normal[l]
                for l in range(len(normal) if k else 0):
                    hessian[g, 0, a, k, a, l] += normal[l]


@kernel
def jacobi_fields(
    phis: Array,
    dphis: Array,
    xs: Array,
    alphas: Array,
    inverses: Array,
    slopes: Array,
    kappa: float,
    node_scale: float,
    q: Array,
    frame: Array,
    node_frames: Array,
) -> tuple[Array, Array, Array, Array]:
    """z₀ = K⁻¹ φ ℓₜ and zₖ = K⁻¹ (Bₖ z₀ + Dₖ). Returns z, M, b and B."""
    groups, m, d, lanes = dphis.shape
    n = xs.shape[2]
    tests = empty((groups, 1 + d, n, m, n, lanes))
    transfers, bs = empty((groups, m, n, n, lanes)), empty((groups, m, n, lanes))
    couplings = zeros((groups, d, n, n, lanes))
    right = empty((m, 1 + d, n, n, lanes))
    z0, z = empty((n, n, lanes)), empty((n, n, lanes))
    gamma, moved, e = empty((3, lanes)), empty((n, lanes)), empty((lanes,))
    w = empty((6, lanes))
    for g in range(groups):
        phi, dphi, coupling = phis[g % len(phis)], dphis[g], couplings[g]
        for i in range(m):
            x, alpha, transfer, b = xs[g, i], alphas[g, i], transfers[g, i], bs[g, i]
            _gamma(gamma, alpha)
            for t in range(n):
                dot(b[t], q[g], node_frames[g // len(phis), i, t], node_scale)
                for a in range(n):
                    dot(transfer[a, t], frame[g, a], node_frames[g // len(phis), i, t], node_scale)
                    for l in range(lanes):  # φ ℓₜ = φ (α M + κ α′ x bᵀ)
                        outer = kappa * alpha[2, l] * x[a, l] * b[t, l]
                        right[i, 0, a, t, l] = phi[i, l] * (alpha[1, l] * transfer[a, t, l] + outer)
            for k in range(d):
                p = slopes[g, k]
                dot(e, p, x, kappa)  # eₖ = ∂ₖc
                _combine(moved, p, transfer)
                for l in range(lanes):  # ∂ₖ(φ α), κ ∂ₖ(φ α′) and ∂ₖ(φ γ)
                    w[0, l] = dphi[i, k, l] * alpha[1, l] + phi[i, l] * e[l] * alpha[2, l]
                for l in range(lanes):
                    w[1, l] = kappa * (dphi[i, k, l] * alpha[2, l] + phi[i, l] * e[l] * alpha[3, l])
                for l in range(lanes):
                    w[2, l] = dphi[i, k, l] * gamma[0, l] + phi[i, l] * e[l] * gamma[1, l]
                for l in range(lanes):
                    w[3, l] = kappa * phi[i, l] * alpha[2, l]
                for l in range(lanes):
                    w[4, l] = kappa * phi[i, l] * gamma[1, l]
                for l in range(lanes):
                    w[5, l] = w[3, l] * alpha[0, l]
                for a in range(n):
                    for l in range(lanes):  # the vector that multiplies xᵀ in B and bᵀ in D
                        e[l] = w[1, l] * x[a, l] - w[4, l] * p[a, l]
                    for t in range(n):
                        unit = 1.0 if a == t else 0.0
                        for l in range(lanes):
                            outer = e[l] * x[t, l] - w[5, l] * x[a, l] * p[t, l]
                            coupling[k, a, t, l] += outer - unit * w[2, l]
                        for l in range(lanes):
                            outer = e[l] * b[t, l] + w[3, l] * x[a, l] * moved[t, l]
                            right[i, k + 1, a, t, l] = outer + w[0, l] * transfer[a, t, l]
        for i in range(m):
            _multiply(z0, inverses[g], right[i, 0])
            for k in range(1 + d):
                if k:
                    _multiply(z, coupling[k - 1], z0)
                    for a in range(n):
                        for t in range(n):
                            for l in range(lanes):
                                right[i, k, a, t, l] += z[a, t, l]
                for a in range(n):
                    _combine(tests[g, k, a, i], inverses[g, a], right[i, k])
    return tests, transfers, bs, couplings


@kernel
def _first_order(
    along: Array,
    across: Array,
    phi: Array,
    dphi: Array,
    x: Array,
    alpha: Array,
    mu: Array,
    p: Array,
    kappa: float,
    by_node: bool,
    work: Array,
) -> None:
    """One node's share of the gradient of Λ, as κ ∂Λ/∂c `along` x or b, and the rest `across`.

    The rest is a vector in s, or with `by_node` in M t.
    """
    n, lanes = x.shape
    c, e, ak, dot_p, slope = alpha[0], work[0], work[1], work[2], work[3]
    for l in range(lanes):  # α or -γ, and φ α′ or -φ γ′
        work[4, l] = alpha[1, l] if by_node else -c[l] * alpha[1, l]
    for l in range(lanes):
        slope[l] = phi[l] * (alpha[2, l] if by_node else -c[l] * alpha[2, l] - alpha[1, l])
    dot(ak, mu[0], x, kappa)
    for l in range(lanes):
        along[l] = phi[l] * alpha[2, l] * ak[l]
    for a in range(n):
        for l in range(lanes):
            across[a, l] = phi[l] * work[4, l] * mu[0, a, l]
    for k in range(len(p)):
        dot(e, p[k], x, kappa)
        dot(ak, mu[k + 1], x, kappa)
        dot(dot_p, mu[k + 1], p[k], kappa)
        for l in range(lanes):
            change = dphi[k, l] * alpha[2, l] + phi[l] * alpha[3, l] * e[l]
            along[l] += change * ak[l] - phi[l] * (c[l] * alpha[2, l] + alpha[1, l]) * dot_p[l]
        for l in range(lanes):
            e[l] = dphi[k, l] * work[4, l] + slope[l] * e[l]
        for l in range(lanes):
            ak[l] *= phi[l] * alpha[2, l] * (1.0 if by_node else -c[l])
        for a in range(n):
            for l in range(lanes):
                across[a, l] += e[l] * mu[k + 1, a, l] + ak[l] * p[k, a, l]


@kernel
def cell_forces(
    phis: Array,
    dphis: Array,
    xs: Array,
    alphas: Array,
    inverses: Array,
    slopes: Array,
    kappa: float,
    node_scale: float,
    q: Array,
    frame: Array,
    node_frames: Array,
    flux: Array,
) -> Array:
    """Σ Zᵀ g over each cell's points, without Z: it is ∂Λ/∂t, once λ makes ∂Λ/∂s equal to -g₀."""
    groups, m, d, lanes = dphis.shape
    n = xs.shape[2]
    out, mu = zeros((len(node_frames), m, n, lanes)), empty((1 + d, n, lanes))
    along, across, right = empty((lanes,)), empty((n, lanes)), empty((n, lanes))
    packed, work = empty((m, n + 1, lanes)), empty((5, lanes))
    for g in range(groups):
        block, point = divmod(g, len(phis))
        for a in range(n):
            for l in range(lanes):
                mu[0, a, l], right[a, l] = 0.0, flux[g, 0, a, l]
        for k in range(1, 1 + d):
            _combine(mu[k], flux[g, k], inverses[g])
        for by_node in (False, True):
            for i in range(m):
                x, phi = xs[g, i], phis[point, i]
                _first_order(
                    along,
                    across,
                    phi,
                    dphis[g, i],
                    x,
                    alphas[g, i],
                    mu,
                    slopes[g],
                    kappa,
                    by_node,
                    work,
                )
                for a in range(0 if by_node else n):
                    for l in range(lanes):
                        right[a, l] += along[l] * x[a, l] + across[a, l]
                for j in range(n + 1 if by_node else 0):
                    for l in range(lanes):
                        packed[i, j, l] = (packed[i, j, l] if point else 0.0) + along[l] * q[
                            g, j, l
                        ]
                    for a in range(n):
                        for l in range(lanes):
                            packed[i, j, l] += across[a, l] * frame[g, a, j, l]
            _combine(mu[0], right, inverses[g])
        for i in range(m if point == len(phis) - 1 else 0):
            for t in range(n):
                dot(out[block, i, t], packed[i], node_frames[block, i, t], node_scale)
    return out


@kernel
def _multipliers(out: Array, inverse: Array, coupling: Array, flux: Array, work: Array) -> None:
    """μₖ = K⁻¹ gₖ in the rows from 1, and λ = K⁻¹ (g₀ + Σ Bₖᵀ μₖ) in row 0."""
    rows, n, lanes = flux.shape
    for a in range(n):
        for l in range(lanes):
            work[a, l] = flux[0, a, l]
    for k in range(1, rows):
        _combine(out[k], flux[k], inverse)
        _combine(out[0], out[k], coupling[k - 1])
        for a in range(n):
            for l in range(lanes):
                work[a, l] += out[0, a, l]
    _combine(out[0], work, inverse)


@kernel
def add_second(
    phis: Array,
    dphis: Array,
    xs: Array,
    alphas: Array,
    inverses: Array,
    slopes: Array,
    kappa: float,
    node_scale: float,
    transfers: Array,
    bs: Array,
    couplings: Array,
    flux: Array,
    hessians: Array,
) -> tuple[Array, Array]:
    """The Hessian of Λ = Σᵢ ν·ℓ + φ Σₖ μₖ·ℓₛ[Pₖ + Sₖ], with ν = φ λ + Σ ∂ₖφ μₖ."""
    groups, m, d, lanes = dphis.shape
    n = xs.shape[2]
    mixeds, nodals = empty((groups, 1 + d, n, m, n, lanes)), empty((groups, m, n, n, lanes))
    mu, gamma = empty((1 + d, n, lanes)), empty((3, lanes))
    matrices, vectors, scalars = (
        empty((5, n, n, lanes)),
        empty((8, n, lanes)),
        empty((9, lanes)),
    )
    omega, omega_t, om, otm, both = matrices[0], matrices[1], matrices[2], matrices[3], matrices[4]
    nu, u, w, js, jx, jt = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], vectors[5]
    moved, work = vectors[6], vectors[7]
    trace, nx, cross, h1, h2 = scalars[0], scalars[1], scalars[2], scalars[3], scalars[4]
    ak, pa, pg, diagonal = scalars[5], scalars[6], scalars[7], scalars[8]
    for g in range(groups):
        phi, dphi, p = phis[g % len(phis)], dphis[g], slopes[g]
        hessian, mixed, nodal = hessians[g], mixeds[g], nodals[g]
        _multipliers(mu, inverses[g], couplings[g], flux[g], work)
        for a in range(n):  # Ω = κ Σ μₖ Pₖᵀ, here without its factor φ
            for t in range(n):
                for l in range(lanes):
                    omega[a, t, l] = 0.0
                for k in range(d):
                    for l in range(lanes):
                        omega[a, t, l] += kappa * mu[k + 1, a, l] * p[k, t, l]
                for l in range(lanes):
                    omega_t[t, a, l] = omega[a, t, l]
            for l in range(lanes):
                trace[l] = (trace[l] if a else 0.0) + kappa * omega[a, a, l]
        for i in range(m):
            x, alpha, transfer, b, f = xs[g, i], alphas[g, i], transfers[g, i], bs[g, i], phi[i]
            c = alpha[0]
            _gamma(gamma, alpha)
            for a in range(n):
                for l in range(lanes):
                    nu[a, l] = f[l] * mu[0, a, l]
                for k in range(d):
                    for l in range(lanes):
                        nu[a, l] += dphi[i, k, l] * mu[k + 1, a, l]
            _combine(u, x, omega_t)
            _combine(w, x, omega)
            dot(nx, nu, x, 1.0)
            dot(cross, u, x, 1.0)
            _multiply(om, omega, transfer)
            _multiply(otm, omega_t, transfer)
            for l in range(lanes):  # φ α′ and φ γ′
                pa[l] = f[l] * alpha[2, l]
            for l in range(lanes):
                pg[l] = f[l] * gamma[1, l]
            for l in range(lanes):  # κ ∂Λ/∂c and ½ κ ∂²Λ/∂c²
                rest = f[l] * alpha[3, l] * cross[l] - pg[l] * trace[l]
                h1[l] = kappa * (alpha[2, l] * nx[l] + rest)
            for l in range(lanes):
                rest = f[l] * (alpha[4, l] * cross[l] - gamma[2, l] * trace[l])
                h2[l] = kappa / 2 * (alpha[3, l] * nx[l] + rest)
            for l in range(lanes):
                rest = alpha[1, l] * nx[l] + 2 * pa[l] * cross[l]
                diagonal[l] = -(node_scale**2) * (c[l] * h1[l] + kappa * rest)
            for a in range(n):  # κ J, what multiplies the change of c, in s, M t and t
                for l in range(lanes):
                    rest = f[l] * (gamma[2, l] * u[a, l] + c[l] * alpha[3, l] * w[a, l])
                    js[a, l] = kappa * (h2[l] * x[a, l] - gamma[1, l] * nu[a, l] - rest)
                for l in range(lanes):
                    rest = f[l] * alpha[3, l] * (u[a, l] + w[a, l])
                    jx[a, l] = kappa * (alpha[2, l] * nu[a, l] + rest)
            _combine(jt, jx, transfer)
            for a in range(n):
                for l in range(lanes):
                    jt[a, l] += kappa * h2[l] * b[a, l]
                for t in range(n):
                    for l in range(lanes):
                        both[a, t, l] = pa[l] * (om[a, t, l] + otm[a, t, l])
            for a in range(n):
                for l in range(lanes):
                    work[a, l] = js[a, l] - kappa * pa[l] * w[a, l]
                for t in range(n):
                    unit = 1.0 if a == t else 0.0
                    for l in range(lanes):  # s with s
                        outer = x[a, l] * js[t, l] + js[a, l] * x[t, l]
                        rest = pg[l] * (omega[a, t, l] + omega_t[a, t, l]) - unit * h1[l]
                        hessian[0, a, 0, t, l] += outer + c[l] * rest
                    for l in range(lanes):  # s with t
                        outer = x[a, l] * jt[t, l] + work[a, l] * b[t, l]
                        rest = c[l] * pa[l] * otm[a, t, l] + pg[l] * om[a, t, l]
                        mixed[0, a, i, t, l] = h1[l] * transfer[a, t, l] + outer - rest
                    for l in range(lanes):  # t with t
                        outer = b[a, l] * jt[t, l] + jt[a, l] * b[t, l]
                        nodal[i, a, t, l] = outer + unit * diagonal[l]
                    for j in range(n):
                        for l in range(lanes):
                            nodal[i, a, t, l] += transfer[j, a, l] * both[j, t, l]
            for k in range(1, 1 + d):
                dot(ak, mu[k], x, kappa)
                _combine(moved, mu[k], transfer)
                for a in range(n):
                    for l in range(lanes):  # κ J in Sₖ
                        rest = f[l] * alpha[3, l] * ak[l] * x[a, l]
                        js[a, l] = kappa * (rest - pg[l] * mu[k, a, l])
                    for t in range(n):
                        unit = 1.0 if a == t else 0.0
                        for l in range(lanes):  # Sₖ with s
                            outer = js[a, l] * x[t, l] - kappa * pg[l] * x[a, l] * mu[k, t, l]
                            work[t, l] = outer - unit * c[l] * pa[l] * ak[l]
                        for l in range(lanes):
                            hessian[k, a, 0, t, l] += work[t, l]
                        for l in range(lanes):
                            hessian[0, t, k, a, l] += work[t, l]
                        for l in range(lanes):  # Sₖ with t
                            rest = kappa * x[a, l] * moved[t, l] + ak[l] * transfer[a, t, l]
                            mixed[k, a, i, t, l] = js[a, l] * b[t, l] + pa[l] * rest
    return mixeds, nodals
