"""The derivatives of q ∝ Σ φᵢ α(cᵢ) vᵢ in the nodal values.

The formulas and symbols are those of docs/theory.md#test-functions and, for `second`,
docs/theory.md#second-derivatives.
"""

from typing import Any

import numpy as np

from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import apply, dot, identity, matmul, outer, transpose
from gfe_geom.interpolation.base import with_gradient
from gfe_geom.interpolation.unit_vector_mean import Frame, Kind
from gfe_geom.runtime.aliases import Array

# φ and ∇φ; the nodal value, with the sign that it was given; its weights; q, K⁻¹ and the slopes.
_PAIR = "qi, gi, bi, bi, gi, g, g, g"


class _Pair:
    """One point and one node."""

    def __init__(self, arrays: tuple[Array, ...], kind: Kind) -> None:
        self.phi, self.dphi, v, sign, self.alpha, q, self.inverse, self.p = arrays
        self.kappa, self.frame = kind.kappa, Frame(q, kind)
        self.c, self.x = kind.kappa * kind.product(q, v), self.frame.coordinates(v)
        self.gamma = [self.c * self.alpha[k] + k * self.alpha[k - 1] for k in range(3)]
        # A node's frame is that of its own sign.
        self.node = Frame(v if sign is None else sign * v, kind)
        self.scale = kind.node_scale * (1 if sign is None else sign)
        self.b = self.scale * self.node.coordinates(q)

    def pulled(self, w: Array) -> Array:
        """Mᵀ w."""
        return self.scale * self.node.coordinates(self.frame.vector(w))

    def transfer(self) -> Array:
        """M."""
        return np.array([self.scale * self.node.coordinates(e) for e in self.frame.vectors()])

    def slope_of(self, f: Any, k: int) -> Any:
        """∂ₖ(φ f), from f and f′."""
        return self.dphi[k] * f[0] + self.phi * f[1] * self.kappa * dot(self.p[k], self.x)

    def r(self, k: int) -> Array:
        along = self.slope_of(self.alpha[1:], k) * self.x
        return self.kappa * (along - self.phi * self.gamma[1] * self.p[k])


@lanewise(f"{_PAIR} -> g")
def couplings(*arrays: Array, kind: Kind) -> Array:
    """Each Bₖ."""
    pair = _Pair(arrays, kind)
    x, factor = pair.x, kind.kappa * pair.phi * pair.c * pair.alpha[1]
    return np.array(
        [
            outer(pair.r(k), x) - outer(factor * x, p) - pair.slope_of(pair.gamma, k) * identity(x)
            for k, p in enumerate(pair.p)
        ]
    )


@lanewise(f"g, {_PAIR} -> gi")
def jacobi_fields(couplings: Array, *arrays: Array, kind: Kind) -> Array:
    """z₀ and each zₖ."""
    pair = _Pair(arrays, kind)
    m, b, alpha = pair.transfer(), pair.b, pair.alpha
    bent = kind.kappa * pair.phi * alpha[1] * pair.x
    z = [matmul(pair.inverse, pair.phi * alpha[0] * m + outer(bent, b))]
    for k, p in enumerate(pair.p):
        d = outer(pair.r(k), b) + outer(bent, apply(transpose(m), p)) + pair.slope_of(alpha, k) * m
        z.append(matmul(pair.inverse, matmul(couplings[k], z[0]) + d))
    return np.array(z)


def _multipliers(inverse: Array, couplings: Array, flux: Array) -> Array:
    """λ, then each μₖ."""
    mu = [apply(inverse, g) for g in flux[1:]]
    coupled = sum(apply(transpose(b), each) for b, each in zip(couplings, mu, strict=True))
    return np.array([apply(inverse, flux[0] + coupled), *mu])


@lanewise(f"g, g, {_PAIR} -> bi")
def cell_forces(flux: Array, couplings: Array, *arrays: Array, kind: Kind) -> Array:
    """Zᵀ g = ∂Λ/∂t, which needs no Z."""
    pair = _Pair(arrays, kind)
    first, *mus = _multipliers(pair.inverse, couplings, flux)
    bent = kind.kappa * pair.phi * pair.alpha[1] * pair.x
    along, across = dot(bent, first), pair.phi * pair.alpha[0] * first
    for k, mu in enumerate(mus):
        along = along + dot(pair.r(k), mu)
        across = across + dot(bent, mu) * pair.p[k] + pair.slope_of(pair.alpha, k) * mu
    return along * pair.b + pair.pulled(across)


def _symmetric(matrix: Array) -> Array:
    return matrix + transpose(matrix)


@lanewise(f"g, g, {_PAIR} -> *g, *gi, bi")
def second(flux: Array, couplings: Array, *arrays: Array, kind: Kind) -> tuple[Array, ...]:
    """The Hessian of Λ: in y twice, in y and t, and in t twice."""
    pair, kappa = _Pair(arrays, kind), kind.kappa
    phi, c, x, b, m, unit = pair.phi, pair.c, pair.x, pair.b, pair.transfer(), identity(pair.x)
    (a0, a1, a2, a3), (_, g1, g2) = pair.alpha, pair.gamma
    multipliers = _multipliers(pair.inverse, couplings, flux)
    nu = apply(transpose(multipliers), with_gradient(phi, pair.dphi))
    omega = kappa * matmul(transpose(multipliers[1:]), pair.p)
    tau, right, left = kappa * np.trace(omega), apply(omega, x), apply(transpose(omega), x)
    cross, nu_x = dot(right, x), dot(nu, x)
    h1 = kappa * (a1 * nu_x + phi * (a2 * cross - g1 * tau))
    h2 = kappa * (a2 * nu_x + phi * (a3 * cross - g2 * tau)) / 2
    js = kappa * (h2 * x - g1 * nu - phi * g2 * right - phi * c * a2 * left)
    jt = kappa * (apply(transpose(m), a1 * nu + phi * a2 * (right + left)) + h2 * b)

    ss = _symmetric(outer(x, js) + c * phi * g1 * omega) - c * h1 * unit
    turn = h1 * unit - phi * c * a1 * transpose(omega) - phi * g1 * omega
    st = matmul(turn, m) + outer(x, jt) + outer(js - kappa * phi * a1 * left, b)
    diagonal = kind.node_scale**2 * (c * h1 + kappa * (a0 * nu_x + 2 * phi * a1 * cross))
    tt = _symmetric(outer(b, jt) + matmul(transpose(m), matmul(phi * a1 * omega, m)))
    by_s, by_t = [ss], [st]
    for mu in multipliers[1:]:
        a = kappa * dot(mu, x)
        j = kappa * (phi * a2 * a * x - phi * g1 * mu)
        by_s.append(outer(j, x) - outer(kappa * phi * g1 * x, mu) - c * phi * a1 * a * unit)
        moved = outer(kappa * phi * a1 * x, apply(transpose(m), mu))
        by_t.append(outer(j, b) + moved + phi * a1 * a * m)

    yy = np.zeros((len(flux), len(x), len(flux), *ss.shape[1:]), ss.dtype)
    for k, block in enumerate(by_s):
        yy[k, :, 0], yy[0, :, k] = block, transpose(block)
    return yy, np.array(by_t), tt - diagonal * unit
