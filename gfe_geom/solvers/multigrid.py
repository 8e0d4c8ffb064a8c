"""Algebraic multigrid for a form's scalar surrogate, applied to each component of a tangent field.

Frames jump from node to node, but the vectors that they stand for are smooth. So the cycle runs on
packed components, and its hierarchy holds for every iterate.
"""

from collections.abc import Callable

import numpy as np

from gfe_geom._typing import Array, Sparse
from gfe_geom.geometry.euclidean import FlatGeometry
from gfe_geom.solvers.cycle import Cycle
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.space import GFESpace


def _orthonormal(frames: Array) -> Array:
    """The nearest frames that are orthonormal in the dot product of packed vectors."""
    gram = np.einsum("naA,nbA->nab", frames, frames)
    if np.abs(gram - gram[0, 0, 0] * np.eye(gram.shape[1])).max() <= 1e-9 * gram[0, 0, 0]:
        return frames / np.sqrt(gram[0, 0, 0])
    left, _, right = np.linalg.svd(frames, full_matrices=False)
    return left @ right


class Multigrid:
    def __init__(self, space: GFESpace, surrogates: list[Sparse], free: Array) -> None:
        self.groups: list[tuple[int, Array, Array, Cycle]] = []
        for index, (factor, matrix) in enumerate(zip(space._factors, surrogates, strict=True)):
            columns: dict[bytes, list[int]] = {}
            for column in range(factor.steps.start, factor.steps.stop):
                columns.setdefault(free[:, column].tobytes(), []).append(column)
            for group in columns.values():
                nodes = np.flatnonzero(free[:, group[0]])
                if len(nodes):
                    self.groups.append(
                        (index, nodes, np.array(group), Cycle(matrix[nodes][:, nodes]))
                    )

    def at(self, u: GFEFunction) -> Callable[[Array], Array]:
        """The preconditioner in the frames of `u`, from and to ``(n, dim)``."""
        lifts = [
            None
            if isinstance(u.space._factors[index].geometry, FlatGeometry)
            else _orthonormal(u._tangents[index].frames[nodes])
            for index, nodes, _, _ in self.groups
        ]

        def apply(residual: Array) -> Array:
            steps = np.zeros(residual.shape)
            for (_, nodes, columns, cycle), lift in zip(self.groups, lifts, strict=True):
                own = residual[nodes][:, columns].T
                if lift is None:
                    steps[np.ix_(nodes, columns)] = cycle(own).T
                else:
                    smoothed = cycle(np.einsum("an,naA->An", own, lift))
                    steps[np.ix_(nodes, columns)] = np.einsum("An,naA->na", smoothed, lift)
            return steps

        return apply
