"""A scalar operator, ∫ a ∇φ·∇ψ + b φ ψ, with the local stiffness and mass of a form.

Multigrid for it preconditions the form's own matrix.
"""

import numpy as np

from gfe_geom.forms.contraction import cell_matrices
from gfe_geom.forms.local import Local
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import norm
from gfe_geom.spaces.discretisation import Discretisation


def _size(block: Array) -> Array:
    """The Frobenius norm at each point."""
    return norm(block.reshape(len(block), -1, block.shape[-1]), axis=1)


def scalar_matrices(space: Discretisation, local: Local, frequency: float) -> list[Array]:
    """For each factor, the cell matrices ``(B, m, 1, m, 1, L)``."""
    batch, diameter, matrices = local.batch, space.grid.diameter, []
    for a, (factor, jet) in enumerate(zip(space.factors, local.jets, strict=True)):
        hessian, n = local.hessian_block(a, a), factor.geometry.dim
        shapes = np.ascontiguousarray(batch.shapes(factor.layout).both().swapaxes(1, 2))
        groups, rows, m, lanes = shapes.shape
        mass = hessian[:, 0, :, 0]
        if (a, a) in local.by_rate:
            mass = mass + frequency * np.einsum(
                "grAl,gsAl->grsl", local.by_rate[a, a][:, 0], jet.frame
            )
        # The chart's unit of length need not be the metric's.
        unit = (_size(jet.tests[:, 0]) / _size(shapes[:, 0])) ** 2 / n**1.5
        stiffness = unit * _size(hessian[:, 1:, :, 1:]) / np.sqrt(rows - 1)
        diagonal = np.zeros((groups, rows, rows, lanes))
        diagonal[:, range(rows), range(rows)] = stiffness[:, None]
        # Without some mass, the operator would be singular where no node is fixed.
        diagonal[:, 0, 0] = unit * _size(mass) + stiffness / diameter / diameter
        zero = np.empty((0, 0, 0, 0))
        cells = cell_matrices(
            shapes, diagonal, shapes, zero, zero, zero[..., None], len(batch.cells), False
        )
        matrices.append(cells.reshape(-1, m, 1, m, 1, lanes))
    return matrices
