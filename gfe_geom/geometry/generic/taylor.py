"""Taylor polynomials on the manifold, through which autograd can see what geomstats computes.

Under geomstats' NumPy backend, autograd cannot follow its functions. But round each point q of a
batch, t = coframe · (value - q) are coordinates that are linear in the packed value. A polynomial
in t with the right coefficients has the right derivatives at q, and no form is ever evaluated
anywhere else.

Coefficients have their N = G · L points first. Traced arrays have the layout of a form,
``(..., e, G, L)``, as explained at `Metric`.
"""

from contextlib import suppress

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import transpose
from gfe_geom.exceptions import PointError
from gfe_geom.geometry.protocols.base import Geometry, dot
from gfe_geom.geometry.protocols.differences import Differences, sixth_order_stencil
from gfe_geom.geometry.protocols.lanes import to_points
from gfe_geom.geometry.protocols.two_point import PairedTangents
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.lazy import cached_property

# The relative error assumed of a squared distance: a few roundings.
_DISTANCE_NOISE = 1e-15
# The share of the optimal step that a difference takes, since it reaches three steps to each side.
_STEP_SHARE = 0.5


def contract(tensor: Traced, vector: Traced) -> Traced:
    """Contract the first axes of `tensor` ``(n, ..., e, G, L)`` and `vector` ``(n, e, G, L)``."""
    extra = anp.ndim(tensor) - anp.ndim(vector)
    return dot(tensor, anp.reshape(vector, (vector.shape[0], *[1] * extra, *vector.shape[1:])))


class Expansion:
    """The coordinates t round the packed `value`, ``(A, G, L)``, and polynomials in them.

    Attributes
    ----------
    lanes : tuple
        The shape ``(G, L)``.
    tangents : Tangents
        The tangent spaces at the N points q.
    """

    def __init__(self, geometry: Geometry, value: Traced) -> None:
        centre = np.asarray(getval(value))
        self.lanes = centre.shape[1:]
        self.tangents = geometry.at(np.ascontiguousarray(centre.reshape(len(centre), -1).T))
        self._offset = (value - centre)[:, None]

    @cached_property
    def _coframes(self) -> Array:
        return self.in_form(self.tangents.coframes)

    @cached_property
    def t(self) -> Traced:
        """The coordinates of `value`, ``(n, 1, G, L)``: zero, but with autograd's derivatives."""
        return self.coordinates(self._offset)

    def in_form(self, array: Array) -> Array:
        """Return ``(N, a, …, z)`` in the layout of a form, ``(z, …, a, 1, G, L)``.

        The axes of derivatives thus come first, where `contract` sums.
        """
        return np.ascontiguousarray(array.T).reshape(*array.shape[:0:-1], 1, *self.lanes)

    def coordinates(self, vector: Traced) -> Traced:
        """Return the components ``(n, e, G, L)`` in t of a packed `vector` ``(A, e, G, L)``."""
        return contract(self._coframes, vector)

    def polynomial(self, coefficients: list[Array]) -> Traced:
        """Return Σ cₖ[t, …, t] / k! by Horner's rule, for derivatives cₖ ``(N, ..., n, …, n)``."""
        total = self.in_form(coefficients[-1])
        for k in range(len(coefficients) - 1, 0, -1):
            total = self.in_form(coefficients[k - 1]) + contract(total, self.t) / k
        return total


@lanewise("gi -> gi")
def _distance_hessian(by_point: Array) -> Array:
    """Return the Hessian of dist², the symmetric part of -2 ℓ_s."""
    return -by_point - transpose(by_point)


def squared_distance(geometry: Geometry, value: Traced, other: Array, derivatives: int) -> Traced:
    """Return dist(value, other)², ``(G, L)``, with this many right `derivatives` in `value`.

    Both points are packed, ``(A, G, L)``. The gradient is -2 log. The Hessian is -2 ℓ_s where the
    geometry has an exact two-point function ℓ, and else a finite difference.
    """
    expansion = Expansion(geometry, value)
    tangents = expansion.tangents
    targets = np.broadcast_to(other, value.shape).reshape(len(other), -1).T
    if derivatives > 1 and isinstance(tangents, PairedTangents):
        with suppress(PointError):  # at the cut locus only differences are finite
            pairs = tangents.pairs(targets)
            log = to_points(pairs.logs[:, 0])
            hessian = to_points(_distance_hessian(pairs.by_point(), compiled=pairs.compiled)[:, 0])
            return expansion.polynomial([(log**2).sum(axis=1), -2 * log, hessian])[0]
    log = tangents.log(targets)
    at_targets = geometry.at(np.ascontiguousarray(targets))

    def remainder(offsets: Array, step: Array, _: Array | None) -> Array:
        """Sample dist² less its linear part in t, whose Hessian is the same in every chart."""
        ends = [tangents.exp(step[:, None] * offset) for offset in offsets]
        log_dot_t = [(log * tangents.steps(end - tangents.points)).sum(axis=1) for end in ends]
        squares = [(at_targets.log(end) ** 2).sum(axis=1) for end in ends]
        return (np.array(squares) + 2 * np.array(log_dot_t)).T

    coefficients = [(log**2).sum(axis=1), -2 * log]
    if derivatives > 1:
        differences = Differences(remainder, geometry.dim, tangents.lengths, _DISTANCE_NOISE)
        coefficients.append(differences.hessian())
    return expansion.polynomial(coefficients)[0]


def squared_distance_in_both(
    geometry: Geometry, value: Traced, other: Traced, derivatives: int
) -> Traced:
    """Return dist(value, other)², ``(G, L)``, with this many right `derivatives` in both points.

    It is the sum of the expansions in each, and of the mixed term -2 t · (∂ log / ∂ other) t′.
    """
    other = other + np.zeros(value.shape)
    in_value = squared_distance(geometry, value, getval(other), derivatives)
    in_other = squared_distance(geometry, other, getval(value), derivatives)
    total = in_value + (in_other - getval(in_other))
    if derivatives < 2:
        return total
    here = Expansion(geometry, value)
    there = Expansion(geometry, other)
    start, end = here.tangents, there.tangents
    offsets, weights = sixth_order_stencil()
    # At the order six, the errors of truncation and of noise balance at the step noise^(1/7).
    step = _STEP_SHARE * geometry.noise ** (1 / 7) * end.lengths[:, None]
    columns = [
        np.tensordot(weights, [start.log(end.exp(offset * step * unit)) for offset in offsets], 1)
        for unit in np.eye(geometry.dim)
    ]
    log_derivative = np.stack(columns, axis=2) / step[:, None]
    return total - 2 * dot(contract(here.in_form(log_derivative), there.t), here.t)[0]


def change_of_squared_distance(geometry: Geometry, value: Traced, other: Traced) -> Traced:
    """Return zeros ``(G, L)`` with the derivative of dist(value, other)² in `other`.

    That is -2 log_other(value). Its own first derivative in `value` is a central difference.
    """
    here = Expansion(geometry, value)
    there = Expansion(geometry, other + np.zeros(value.shape))
    start, end = here.tangents, there.tangents
    step = geometry.noise ** (1 / 3) * start.lengths[:, None]
    differences = [
        end.log(start.exp(step * unit)) - end.log(start.exp(-step * unit))
        for unit in np.eye(geometry.dim)
    ]
    log_derivative = np.stack(differences, axis=2) / (2 * step[:, None])
    return -2 * dot(here.polynomial([end.log(start.points), log_derivative]), there.t)[0]
