"""A scalar operator, ∫ a ∇φ·∇ψ + b φ ψ, with the local stiffness and mass of a form.

Multigrid for it preconditions the form's own matrix.
"""

from typing import TYPE_CHECKING

import numpy as np

from gfe_geom.forms.contraction import cell_matrices
from gfe_geom.forms.local import Local
from gfe_geom.runtime.aliases import Array

if TYPE_CHECKING:
    from gfe_geom.spaces.space import GFESpace


def _size(block: Array) -> Array:
    """The Frobenius norm at each point."""
    flat = block.reshape(len(block), -1, block.shape[-1])
    return np.sqrt(np.einsum("gil,gil->gl", flat, flat))


def scalar_matrices(space: "GFESpace", local: Local, frequency: float) -> list[Array]:
    """For each factor, the cell matrices ``(B, m, 1, m, 1, L)``."""
    batch, matrices = local.batch, []
    for a, (factor, jet) in enumerate(zip(space._factors, local.jets, strict=True)):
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
        diagonal[:, 0, 0] = unit * _size(mass) + stiffness / space._grid.diameter**2
        zero = np.empty((0, 0, 0, 0))
        cells = cell_matrices(
            shapes, diagonal, shapes, zero, zero, zero[..., None], len(batch.cells), False
        )
        matrices.append(cells.reshape(-1, m, 1, m, 1, lanes))
    return matrices
