"""Algebraic multigrid for a form's scalar surrogate, applied to each component of a tangent field.

Frames jump from node to node, but the vectors that they stand for are smooth. So the cycle runs on
packed components, and its hierarchy holds for every iterate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gfe_geom.linear.cycle import WIDTH, Cycle
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.threads import in_order


@kernel
def _to_components(steps: Array, nodes: Array, columns: Array, lift: Array, first: int) -> Array:
    """Three packed components, from `first` on. A `lift` of length one holds for all nodes."""
    out = np.zeros((len(nodes), WIDTH))
    for row, node in enumerate(nodes):
        own = node if len(lift) > 1 else 0
        for k in range(min(WIDTH, lift.shape[2] - first)):
            for a, column in enumerate(columns):
                out[row, k] += steps[node, column] * lift[own, a, first + k]
    return out


@kernel
def _add_to_steps(
    steps: Array, nodes: Array, columns: Array, lift: Array, first: int, x: Array
) -> None:
    """The transpose of `_to_components`."""
    for row, node in enumerate(nodes):
        own = node if len(lift) > 1 else 0
        for k in range(min(WIDTH, lift.shape[2] - first)):
            for a, column in enumerate(columns):
                steps[node, column] += x[row, k] * lift[own, a, first + k]


class _Group(NamedTuple):
    """Unknowns of one factor that are free at the same nodes."""

    factor: int
    nodes: Array
    columns: Array
    cycle: Cycle


class Multigrid:
    def __init__(self, vectors: Vectors, surrogates: list[Sparse]) -> None:
        free = vectors.free
        self.groups: list[_Group] = []
        for index, (block, matrix) in enumerate(zip(vectors.blocks, surrogates, strict=True)):
            columns: dict[bytes, list[int]] = {}
            for column in range(block.start, block.stop):
                columns.setdefault(free[:, column].tobytes(), []).append(column)
            for group in columns.values():
                nodes = np.flatnonzero(free[:, group[0]])
                if len(nodes):
                    cycle = Cycle(matrix[nodes][:, nodes])
                    self.groups.append(_Group(index, nodes, np.array(group), cycle))

    def at(self, lifts: list[Array | None]) -> Callable[[Array], Array]:
        """The preconditioner in the frames that have these lifts, from and to ``(n, dim)``."""
        tasks = []
        for index, nodes, columns, cycle in self.groups:
            lift = lifts[index]
            lift = np.eye(len(columns))[None] if lift is None else np.ascontiguousarray(lift)
            tasks += [(cycle, (nodes, columns, lift, k)) for k in range(0, lift.shape[2], WIDTH)]
        return partial(_apply, tasks)


def _apply(tasks: list[tuple[Cycle, tuple[Array, Array, Array, int]]], residual: Array) -> Array:
    residual, steps = np.ascontiguousarray(residual), np.zeros(residual.shape)
    in_order(
        tasks,
        lambda task: (*task[1], task[0](_to_components(residual, *task[1]))),
        lambda outcome: _add_to_steps(steps, *outcome),
    )
    return steps
