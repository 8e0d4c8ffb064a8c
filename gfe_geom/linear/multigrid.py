"""The multigrid preconditioner for tangent fields: a scalar cycle on each ambient component.

The unknowns are coefficients in frames that jump from node to node, so they are not smooth even
where the vectors that they stand for are. The *lift* E of a factor, ``(n, dim, A)``, takes them to
the A components of those vectors. With a `Cycle` B for the factor's scalar surrogate (see
`Operator`), the preconditioner is

    E (B ⊗ I) Eᵀ.

Only E depends on the iterate, so one hierarchy serves a whole solve. This is an auxiliary space
preconditioner; see Xu, "The auxiliary space method and optimal multigrid preconditioning techniques
for unstructured grids" (1996).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gfe_geom.linear.cycle import WIDTH, Cycle
from gfe_geom.linear.folding import folded_scalar
from gfe_geom.linear.operator import Action, NodalSprings
from gfe_geom.linear.slip import SlipCycle
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.threads import in_order

# The map between steps and the `WIDTH` components that one call of a cycle takes, as a tuple of
#   nodes, (k,)        the nodes of the cycle,
#   places, (k,)       their rows in the cycle's vectors,
#   columns, (c,)      the unknowns of a node that take part,
#   lift, (n, c, A)    or (1, c, A) if it is the same at all nodes, and
#   first              the first of the components; those from A on are zero.
_Transfer = tuple[Array, Array, Array, Array, int]


@kernel
def _to_components(steps: Array, transfer: _Transfer, out: Array) -> None:
    """Write the components Eᵀ steps into `out`, ``(k, WIDTH)``."""
    nodes, places, columns, lift, first = transfer
    count = lift.shape[2] - first
    for row in range(len(nodes)):
        node, place = np.uint64(nodes[row]), np.uint64(places[row])
        frame = node if len(lift) > 1 else np.uint64(0)
        p = q = r = 0.0
        for a in range(len(columns)):
            step = steps[node, columns[a]]
            p += step * lift[frame, a, first]
            q += step * lift[frame, a, first + 1] if count > 1 else 0.0
            r += step * lift[frame, a, first + 2] if count > 2 else 0.0
        out[place, 0], out[place, 1], out[place, 2] = p, q, r


@kernel
def _add_to_steps(steps: Array, transfer: _Transfer, x: Array) -> None:
    """Add E x to `steps`, for components `x`, ``(k, WIDTH)``."""
    nodes, places, columns, lift, first = transfer
    count = lift.shape[2] - first
    for row in range(len(nodes)):
        node, place = np.uint64(nodes[row]), np.uint64(places[row])
        frame = node if len(lift) > 1 else np.uint64(0)
        for a in range(len(columns)):
            step = x[place, 0] * lift[frame, a, first]
            step += x[place, 1] * lift[frame, a, first + 1] if count > 1 else 0.0
            step += x[place, 2] * lift[frame, a, first + 2] if count > 2 else 0.0
            steps[node, columns[a]] += step


class _Group(NamedTuple):
    """The columns of one factor that are free at the same nodes, and so share a cycle."""

    factor: int
    nodes: Array
    columns: Array
    cycle: Cycle


def _tied(surrogate: Sparse, vectors: Vectors, columns: list[int]) -> Sparse:
    """Return `surrogate` with each follower's row and column added to those of its leader.

    A node counts as a follower if it is tied in one of the `columns`, and free in none.
    """
    if vectors.leaders is None:
        return surrogate
    own = np.arange(len(vectors.leaders))
    leaders = vectors.leaders[:, columns]
    first_tied = (leaders != own[:, None]).argmax(axis=1)
    is_free = vectors.free[:, columns].any(axis=1)
    return folded_scalar(surrogate, np.where(is_free, own, leaders[own, first_tied]))


class _LiftedCycle(NamedTuple):
    """One summand E B Eᵀ of the preconditioner, on some `nodes` and `columns` of the steps."""

    lift: Array | None  # E, or None for the identity
    nodes: Array
    columns: Array
    cycle: Cycle  # B


def _with_springs(term: _LiftedCycle, springs: NodalSprings) -> list[_LiftedCycle]:
    """Split a `term` with the cycle B into K B′ K + (I − K) B (I − K), as `slip.py` does.

    K projects onto the direction of the springs, and the cycle B′ has them on its diagonal.
    """
    lift, nodes, columns, cycle = term
    directions = springs.directions[:, columns]
    squares = np.einsum("na,na->n", directions, directions)
    stiffness = (springs.stiffness * squares)[nodes]
    if not stiffness.any():
        return [term]
    held = cycle.with_diagonal(stiffness)
    if len(columns) == 1:
        return [term._replace(cycle=held)]
    lift = np.eye(len(columns))[None] if lift is None else lift
    along = (directions[:, None] @ lift) / np.where(squares > 0, squares, 1)[:, None, None]
    share = directions[:, :, None] * along
    return [term._replace(lift=share, cycle=held), term._replace(lift=lift - share)]


def truncated(cycle: Action, springs: NodalSprings, stiffness: Array, free: Array) -> Action:
    """Return T B T + (I − T) D⁻¹, for a `cycle` B that knows of no `springs`.

    T takes away the springs' share of each node's `stiffness` D, in their direction. Unlike
    `_with_springs`, this takes more iterations on a finer mesh. It serves where that cannot: under
    a slip condition, and across ranks.
    """
    directions = springs.directions * free
    diagonal = np.maximum(stiffness.max(axis=1), springs.stiffness)
    shares = np.minimum(springs.stiffness / stiffness.max(axis=1), 1)

    def held(steps: Array) -> Array:
        return directions * (shares * np.einsum("na,na->n", directions, steps))[:, None]

    def precondition(residual: Array) -> Array:
        along = held(residual)
        steps = cycle(residual - along)
        return steps - held(steps) + along / diagonal[:, None]

    return precondition


class Multigrid:
    """The hierarchies for the free unknowns of `vectors`, from a surrogate ``(n, n)`` per factor.

    `at` joins them with the lifts of an iterate to a preconditioner.
    """

    def __init__(self, vectors: Vectors, surrogates: list[Sparse]) -> None:
        free = vectors.free
        self.groups: list[_Group] = []
        self.slip_cycles: list[tuple[int, Array, SlipCycle]] = []  # with factor and columns
        for factor, (block, matrix) in enumerate(zip(vectors.blocks, surrogates, strict=True)):
            if factor in vectors.slip_factors:
                tied = _tied(matrix, vectors, list(range(block.start, block.stop)))
                slip = SlipCycle(free[:, block], tied, vectors.dimension)
                self.slip_cycles.append((factor, np.arange(block.start, block.stop), slip))
                continue
            columns_by_mask: dict[bytes, list[int]] = {}
            for column in range(block.start, block.stop):
                ties = b"" if vectors.leaders is None else vectors.leaders[:, column].tobytes()
                columns_by_mask.setdefault(free[:, column].tobytes() + ties, []).append(column)
            for columns in columns_by_mask.values():
                nodes = np.flatnonzero(free[:, columns[0]])
                if len(nodes):
                    tied = _tied(matrix, vectors, columns)
                    cycle = Cycle(tied[nodes][:, nodes], vectors.dimension)
                    self.groups.append(_Group(factor, nodes, np.array(columns), cycle))

    def at(self, lifts: list[Array | None], springs: NodalSprings | None = None) -> Action:
        """Return the preconditioner for the `lifts` of each factor. None is the identity."""
        terms: list[_LiftedCycle] = []
        for factor, nodes, columns, cycle in self.groups:
            term = _LiftedCycle(lifts[factor], nodes, columns, cycle)
            terms += [term] if springs is None else _with_springs(term, springs)
        for factor, columns, slip in self.slip_cycles:
            for cycle, nodes, share in slip.terms(np.asarray(lifts[factor])):
                terms.append(_LiftedCycle(share, nodes, columns, cycle))
        tasks: list[tuple[Cycle, _Transfer]] = []
        for lift, nodes, columns, cycle in terms:
            lift = np.eye(len(columns))[None] if lift is None else np.ascontiguousarray(lift)
            for first in range(0, lift.shape[2], WIDTH):
                tasks.append((cycle, (nodes, cycle.places, columns, lift, first)))
        return partial(_precondition, tasks)


def _precondition(tasks: list[tuple[Cycle, _Transfer]], residual: Array) -> Array:
    """Return the sum of E B Eᵀ residual over the `tasks`, which run in threads."""
    residual = np.ascontiguousarray(residual)
    steps = np.zeros(residual.shape)

    def solve(task: tuple[Cycle, _Transfer]) -> tuple[_Transfer, Array]:
        cycle, transfer = task
        right = np.empty((len(cycle.places), WIDTH))
        _to_components(residual, transfer, right)
        return transfer, cycle(right)

    in_order(tasks, solve, merge=lambda outcome: _add_to_steps(steps, *outcome))
    return steps
