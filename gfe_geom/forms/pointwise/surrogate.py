"""The surrogate of a form: for each factor, a scalar operator ∫ a ∇φ·∇ψ + b φ ψ that resembles it.

The stiffness a and the mass b are the sizes of the flux's derivative in the gradient and in the
value, at each point. Algebraic multigrid handles such an operator well, and its hierarchy serves to
precondition the form's own matrix, whose nodal frames do not vary smoothly.
"""

from typing import Any

import numpy as np

from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import dot, sqrt, where_less
from gfe_geom.forms.pointwise.local import Local
from gfe_geom.runtime.aliases import Array

# Below this, the reciprocal of a number comes close to overflow.
_TINY = 1e-305


def _flatten(block: Array, axes: int) -> Array:
    """Return `block` with its first `axes` axes merged into one."""
    return block.reshape(-1, *block.shape[axes:])


def scaled_norm(entries: Array) -> Any:
    """Return the Euclidean norm over the first axis, with no square that over- or underflows."""
    total = abs(entries).sum(axis=0)
    scaled = entries * (1 / where_less(total, _TINY, 1.0, total))
    return total * sqrt(dot(scaled, scaled))


@lanewise("qi, gi -> g, g")
def _squares(phi: Array, tests: Array) -> tuple[Array, Array]:
    """Return Σ φᵢ² and Σ |Zᵢ|² over a cell's nodes, for the values Zᵢ of their basis functions."""
    values = _flatten(tests[0], 2)
    return phi * phi, dot(values, values)


@lanewise("., g, g, g, g, g -> g, g")
def _stiffness_and_mass(
    numbers: Array,
    hessians: Any,
    by_rate: Any,
    frame: Any,
    shape_squares: Array,
    test_squares: Array,
) -> tuple[Array, Array]:
    """Return a and b at one point, times dx, from the summands of a diagonal block of `Local`."""
    shift, diameter, n = numbers
    hessian: Array = sum(hessians[1:], hessians[0])
    d = len(hessian) - 1
    by_value = hessian[0, :, 0]
    if by_rate:
        friction = sum(each[0] for each in by_rate)
        by_value = by_value + shift * np.einsum("rA...,sA...->rs...", friction, frame)
    # The squared length in the chart of a unit vector of the metric, over the norm √n of the unit
    # matrix. The two need not have the same unit of length.
    unit = test_squares / (shape_squares * n * sqrt(n))
    stiffness = unit * scaled_norm(_flatten(hessian[1:, :, 1:], 4)) / np.sqrt(d)
    # Without some mass, the operator would be singular where no node is fixed.
    return stiffness, unit * scaled_norm(_flatten(by_value, 2)) + stiffness / diameter / diameter


@lanewise("g, g, qi, gi, qj, gj -> bij")
def _cell_matrices(a: Array, b: Array, phi: Array, dphi: Array, psi: Array, dpsi: Array) -> Array:
    """Return Σ a ∇φ·∇ψ + b φ ψ over a cell's points, as a block ``(1, 1)`` of two nodes."""
    return np.array([[dot(a * dphi, dpsi) + b * phi * psi]])


@lanewise("g, g, g, g -> g")
def _alignment(hessians: Any, by_rate: Any, frame: Array, other_frame: Array) -> Any:
    """Return the trace, in the ambient space, of the flux's derivative in the value at the far end.

    It is negative for a spring, which draws the two values together.
    """
    trace: Any = 0.0
    if hessians:
        by_value = sum(each[0, :, 0] for each in hessians)
        trace = trace + np.einsum("rs...,rA...,sA...->...", by_value, frame, other_frame)
    if by_rate:
        trace = trace + np.einsum("rA...,rA...->...", sum(each[0] for each in by_rate), frame)
    return trace


def _coupling(local: Local, shift: float, a: int, b: int, sizes: list[Array]) -> Array | None:
    """Return c ``(G, L)`` of the term c φ ψ′ between the sites `a` and `b` of one factor, or None.

    Its size is at most that of the two masses, of which `sizes` has the part without a stiffness.
    So the surrogate stays definite, and that of a spring does not resist moving both ends alike.
    """
    hessians = local.hessian.get((a, b), [])
    by_rate = local.by_rate.get((a, b), []) if shift else []
    if not (hessians or by_rate):
        return None
    alignment = _alignment(hessians, by_rate, local.jets[a].frame, local.jets[b].frame)
    return np.sign(alignment) * np.sqrt(sizes[a]) * np.sqrt(sizes[b])


def cell_surrogates(local: Local, shift: float) -> dict[tuple[int, int], Array]:
    """Return the cell matrices ``(B, m, m′, 1, 1, L)`` of the surrogates, by pairs of sites.

    Both sites of a pair belong to one factor. `shift` is that of the `Rate`, by which the
    derivative in ``u.dot`` adds to the mass.
    """
    space = local.space
    diameter = space.grid.diameter
    shapes = [site.batch.shapes(site.factor.layout)[1:] for site in local.sites]
    matrices = {}
    sizes = []
    for a, (site, jet) in enumerate(zip(local.sites, local.jets, strict=True)):
        numbers = np.array([shift, diameter, site.factor.geometry.dim])
        by_rate = local.by_rate.get((a, a), [])
        frame = jet.frame if by_rate else None
        stiffness, mass = _stiffness_and_mass(
            numbers, local.hessian[a, a], by_rate, frame, *_squares(shapes[a][0], jet.tests)
        )
        matrices[a, a] = _cell_matrices(stiffness, mass, *shapes[a], *shapes[a])
        if local.batch.other is not None:
            sizes.append(np.maximum(mass - stiffness / diameter / diameter, 0))
    for b in range(len(space.factors), len(local.sites)):  # the sites at the far end, if any
        a = local.sites[b].number  # the same factor at the near end
        coupling = _coupling(local, shift, a, b, sizes)
        if coupling is not None:
            matrices[a, b] = _cell_matrices(0 * coupling, coupling, *shapes[a], *shapes[b])
            matrices[b, a] = np.ascontiguousarray(matrices[a, b].swapaxes(1, 2))
    return matrices
