"""exp, log and parallel transport on spheres and hyperboloids, as numba kernels.

Points are unit vectors q, ``(k, n + 1)``. Tangent vectors are steps s, ``(k, n)``, in the frames of
`UnitVectorTangents`, which are applied without being formed:

    v = Σ sₐ Eₐ = (0, s) + (Σ sₐ qₐ) h,        h = -κ (q ± e₀) / (1 + |q₀|),

with the sign of q₀. For κ = -1, read cosh and sinh for cos and sin. Each kernel fills `out`, and
takes n as `dim`, which is ``unrolled(n)``.

A time step calls these many times on few nodes, where NumPy's passes over short rows would take
several times as long as the arithmetic. Each kernel first checks the widths of its arrays. That
also tells LLVM their strides, so that it computes several nodes at once in a loop without calls.
"""

import math

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import Unrolled, kernel

# For θ² below this, Taylor series are exact to rounding. They avoid 0 / 0, and are several times
# faster than the C library's functions. Their coefficients are in Horner's order.
_SERIES_LIMIT = 0.05
# These are cos θ and sin θ / θ as series in θ², and θ / sin θ as a series in sin² θ.
_COS = tuple((-1) ** j / math.factorial(2 * j) for j in range(6, -1, -1))
_SINC = tuple((-1) ** j / math.factorial(2 * j + 1) for j in range(6, -1, -1))
_ANGLE_BY_SIN = tuple(math.comb(2 * j, j) / 4**j / (2 * j + 1) for j in range(11, -1, -1))
# The least value of 1 + cos θ to divide by, which keeps transport to the antipode finite.
_ANTIPODE_FLOOR = 1e-8
_WRONG_WIDTH = "A point or a step has the wrong number of components."


@kernel
def normalize(vectors: Array, dim: Unrolled, out: Array) -> None:
    """Scale `vectors` ``(k, n + 1)`` to the Euclidean length one."""
    n = len(dim) or out.shape[1] - 1
    if not (vectors.shape[1] == out.shape[1] == n + 1):
        raise ValueError(_WRONG_WIDTH)
    for k in range(len(out)):
        norm_squared = 0.0
        for a in range(n + 1):
            norm_squared += vectors[k, a] ** 2
        norm = math.sqrt(norm_squared)
        for a in range(n + 1):
            out[k, a] = vectors[k, a] / norm


@kernel
def vectors(q: Array, steps: Array, kappa: float, unit: float, dim: Unrolled, out: Array) -> None:
    """Compute the tangent vectors v, ``(k, n + 1)``, of `unit` times the steps."""
    n = len(dim) or q.shape[1] - 1
    if not (q.shape[1] == out.shape[1] == n + 1 and steps.shape[1] == n):
        raise ValueError(_WRONG_WIDTH)
    for k in range(len(q)):
        step_dot_q = 0.0
        for a in range(n):
            step_dot_q += unit * steps[k, a] * q[k, a + 1]
        out[k, 0] = kappa * (step_dot_q if q[k, 0] < 0 else -step_dot_q)
        q_factor = -kappa * step_dot_q / (1 + abs(q[k, 0]))
        for a in range(n):
            out[k, a + 1] = unit * steps[k, a] + q_factor * q[k, a + 1]


@kernel
def exp(q: Array, steps: Array, kappa: float, unit: float, dim: Unrolled, out: Array) -> None:
    """Compute cos θ q + (sin θ / θ) v, where v is `unit` times the step and θ = |v|."""
    n = len(dim) or q.shape[1] - 1
    if not (q.shape[1] == out.shape[1] == n + 1 and steps.shape[1] == n):
        raise ValueError(_WRONG_WIDTH)
    # Only the second of the three loops calls a function, so the others are vectorised.
    cosines = np.empty(len(q))
    sincs = np.empty(len(q))
    squares = np.empty(len(q))
    for k in range(len(q)):
        angle_squared = cos = sinc = 0.0
        for a in range(n):
            angle_squared += (unit * steps[k, a]) ** 2
        for j in range(len(_COS)):
            cos = cos * (kappa * angle_squared) + _COS[j]
            sinc = sinc * (kappa * angle_squared) + _SINC[j]
        squares[k], cosines[k], sincs[k] = angle_squared, cos, sinc
    for k in range(len(q)):
        if not squares[k] < _SERIES_LIMIT:
            angle = math.sqrt(squares[k])
            cosines[k] = np.cos(angle) if kappa > 0 else np.cosh(angle)
            sincs[k] = (np.sin(angle) if kappa > 0 else np.sinh(angle)) / angle
    for k in range(len(q)):
        cos, sinc = cosines[k], sincs[k]
        step_dot_q = 0.0
        for a in range(n):
            step_dot_q += unit * steps[k, a] * q[k, a + 1]
        q_factor = cos - sinc * step_dot_q * kappa / (1 + abs(q[k, 0]))
        first = cos * q[k, 0] + (sinc * step_dot_q if q[k, 0] < 0 else -sinc * step_dot_q)
        spatial_squared = 0.0
        for a in range(n):
            spatial_squared += (q_factor * q[k, a + 1] + sinc * unit * steps[k, a]) ** 2
        # The result is normalised, so that rounding errors do not add up over many steps.
        root = math.sqrt((1.0 if kappa < 0 else first**2) + spatial_squared)
        inverse_norm = 1.0 if kappa < 0 else 1 / root
        out[k, 0] = root if kappa < 0 else first * inverse_norm
        for a in range(n):
            out[k, a + 1] = (q_factor * q[k, a + 1] + sinc * unit * steps[k, a]) * inverse_norm


@kernel
def log(
    q: Array, ends: Array, kappa: float, radius: float, projective: bool, dim: Unrolled, out: Array
) -> None:
    """Compute the steps `radius` (θ / sin θ) ⟨Eₐ, p - q⟩ that lead from q to the `ends` p.

    The chord p - q has the same components in the frame as p, and keeps the digits of a short
    step. If `projective`, p is the nearer of ±p.
    """
    n = len(dim) or q.shape[1] - 1
    if not (q.shape[1] == ends.shape[1] == n + 1 and out.shape[1] == n):
        raise ValueError(_WRONG_WIDTH)
    # The first loop calls no function, and so is vectorised. It hands cos θ, sin² θ and the series
    # to the second in one array, since LLVM checks only a few arrays for overlaps.
    found = np.empty((len(q), 3))
    for k in range(len(q)):
        cos = q[k, 0] * ends[k, 0]
        for a in range(1, n + 1):
            cos += kappa * q[k, a] * ends[k, a]
        sign = -1.0 if projective and cos < 0 else 1.0
        chord_0 = sign * ends[k, 0] - q[k, 0]
        chord_dot_q = 0.0
        for a in range(1, n + 1):
            chord_dot_q += q[k, a] * (sign * ends[k, a] - q[k, a])
        signed_0 = chord_0 if q[k, 0] < 0 else -chord_0
        chord_dot_h = signed_0 - kappa * chord_dot_q / (1 + abs(q[k, 0]))
        sin_squared = 0.0
        for a in range(1, n + 1):
            out[k, a - 1] = (sign * ends[k, a] - q[k, a]) + q[k, a] * chord_dot_h
            sin_squared += out[k, a - 1] ** 2
        angle_by_sin = 0.0
        for j in range(len(_ANGLE_BY_SIN)):
            angle_by_sin = angle_by_sin * (kappa * sin_squared) + _ANGLE_BY_SIN[j]
        found[k, 0], found[k, 1], found[k, 2] = sign * cos, sin_squared, angle_by_sin
    for k in range(len(q)):
        cos, sin_squared, angle_by_sin = found[k, 0], found[k, 1], found[k, 2]
        if sin_squared == 0 and not cos > 0:  # any direction leads to the antipode
            out[k, 0] = 1.0
            angle_by_sin = math.pi
        elif not (sin_squared < _SERIES_LIMIT and cos > 0):
            sin = math.sqrt(sin_squared)
            angle_by_sin = (math.atan2(sin, cos) if kappa > 0 else math.asinh(sin)) / sin
        for a in range(n):
            out[k, a] *= angle_by_sin * radius


@kernel
def transport(
    q: Array, ends: Array, steps: Array, kappa: float, projective: bool, dim: Unrolled, out: Array
) -> None:
    """Compute the parallel transport w of the steps v from q to the `ends` p, as steps at p.

    It is w = v + β (q + p), with β = -κ ⟨p, v⟩ / (1 + cos θ). If `projective`, it runs to the
    nearer of ±p.
    """
    n = len(dim) or q.shape[1] - 1
    if not (q.shape[1] == ends.shape[1] == n + 1 and steps.shape[1] == out.shape[1] == n):
        raise ValueError(_WRONG_WIDTH)
    for k in range(len(q)):
        step_dot_q = 0.0
        step_dot_p = 0.0
        q_dot_p = 0.0
        for a in range(1, n + 1):
            step_dot_q += steps[k, a - 1] * q[k, a]
            step_dot_p += steps[k, a - 1] * ends[k, a]
            q_dot_p += q[k, a] * ends[k, a]
        cos = q[k, 0] * ends[k, 0] + kappa * q_dot_p
        sign = -1.0 if projective and cos < 0 else 1.0
        # v has the components v₀, and sₐ + q_factor qₐ for a ≥ 1.
        q_factor = -kappa * step_dot_q / (1 + abs(q[k, 0]))
        v_0 = kappa * (step_dot_q if q[k, 0] < 0 else -step_dot_q)
        v_dot_p = step_dot_p + q_factor * q_dot_p
        beta = -sign * (v_0 * ends[k, 0] + kappa * v_dot_p) / max(1 + sign * cos, _ANTIPODE_FLOOR)
        w_0 = v_0 + beta * (q[k, 0] + sign * ends[k, 0])
        # A tangent vector w at p has the step wₐ ∓ pₐ w₀ / (1 + |p₀|).
        p_factor = sign * beta + (w_0 if ends[k, 0] < 0 else -w_0) / (1 + abs(ends[k, 0]))
        for a in range(1, n + 1):
            out[k, a - 1] = sign * (
                steps[k, a - 1] + (q_factor + beta) * q[k, a] + p_factor * ends[k, a]
            )


@kernel
def pull(points: Array, covectors: Array, dim: Unrolled, out: Array) -> None:
    """Compute the components Eₐ · g of `covectors` g, ``(k, n + 1)``, on the unit sphere.

    The `points` need not be normalised: the frames are those at points / |points|.
    """
    n = len(dim) or out.shape[1]
    if not (points.shape[1] == covectors.shape[1] == n + 1 and out.shape[1] == n):
        raise ValueError(_WRONG_WIDTH)
    for k in range(len(out)):
        norm_squared = points[k, 0] ** 2
        g_dot_point = 0.0
        for a in range(n):
            norm_squared += points[k, a + 1] ** 2
            g_dot_point += points[k, a + 1] * covectors[k, a + 1]
        norm = np.sqrt(norm_squared)
        signed_0 = covectors[k, 0] if points[k, 0] < 0 else -covectors[k, 0]
        denominator = norm + abs(points[k, 0])
        point_factor = (signed_0 * denominator - g_dot_point) / (denominator * norm)
        for a in range(n):
            out[k, a] = covectors[k, a + 1] + points[k, a + 1] * point_factor
