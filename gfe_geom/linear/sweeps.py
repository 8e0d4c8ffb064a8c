"""Block Jacobi iteration, which inverts a matrix whose nodes are only weakly coupled.

Such is the matrix of a short time step, in which a lumped mass dominates. With the nodal blocks D
of the matrix A, the solution is summed as the Neumann series

    A⁻¹ b = Σₖ (I - D⁻¹ A)ᵏ D⁻¹ b.

See Saad, "Iterative Methods for Sparse Linear Systems" (2003).
"""

import math

import numpy as np

from gfe_geom.linear.blocks import inverse
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Action
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import Unrolled, kernel, unrolled
from gfe_geom.runtime.threads import in_order

# The power method measures the rate of contraction in rounds, each as long as all before it. The
# first only lets fast modes die out.
_FIRST_ROUND = 4
# The longest round, by the other solver. That is cheaper where this round does not contract enough.
_LONGEST_ROUND_IF_BANDED = 4  # on a line: a rate of 0.75
_LONGEST_ROUND_IF_DIRECT = 8  # 0.87
_LONGEST_ROUND_IF_MULTIGRID = 16  # 0.93
# What a round must leave at most. Smoothing alone, which never ends, leaves over half in each.
_CONTRACTION = 0.32
_MOST_ROUNDS = 8  # in a solve; they gain four digits
_NEGLIGIBLE = 1e-10  # a block of I - D⁻¹ A, as across the diagonal of a box that is cut in two
_NODES_PER_TASK = 32768  # of a threaded sweep; enough work to repay handing it to a thread


@kernel
def _iteration_blocks(
    structure: tuple[Array, Array],
    data: Array,
    inverses: Array,
    scale: Array,
    dim: Unrolled,
    out: tuple[Array, Array, Array],
) -> None:
    """Write the blocks -inverses[i] Aᵢⱼ diag(scale[j]) off the diagonal, but for negligible ones.

    A is the `BlockMatrix` with this `structure` and `data`. `out` holds the starts, columns and
    blocks of a block CSR matrix, with a row for each of the `inverses`.
    """
    n = len(dim) or scale.shape[1]
    starts, columns = structure
    new_starts, new_columns, blocks = out
    kept = 0
    for i in range(len(inverses)):
        count = starts[i + 1] - starts[i]
        for slot in range(count):
            j = columns[starts[i] + slot]
            first = (starts[i] * n + slot) * n
            size = 0.0
            for a in range(n):
                for b in range(n):
                    total = 0.0
                    for c in range(n):
                        total += inverses[i, a, c] * data[np.uint64(first + c * count * n + b)]
                    total *= scale[np.uint64(j), b]
                    blocks[np.uint64((kept * n + a) * n + b)] = -total
                    size += abs(total)
            if j != i and not size < _NEGLIGIBLE:
                new_columns[kept] = j
                kept += 1
        new_starts[i + 1] = kept


@kernel
def _block_product(
    matrix: tuple[Array, Array, Array], x: Array, first: int, dim: Unrolled, out: Array
) -> None:
    """Write a block CSR `matrix` times `x` into `out`, for `_NODES_PER_TASK` rows from `first` on.

    Unsigned indices spare numba its test for negative ones.
    """
    n = np.uint64(len(dim) or x.shape[1])
    starts, columns, blocks = matrix
    flat = x.ravel()
    one = np.uint64(1)
    for i in range(np.uint64(first), np.uint64(min(first + _NODES_PER_TASK, len(starts) - 1))):
        if len(dim) == 2:  # both rows at once, which halves the reading of x
            upper = lower = 0.0
            for entry in range(starts[i], starts[i + one]):
                x0, x1 = flat[columns[entry] * n], flat[columns[entry] * n + one]
                place = entry * n * n
                upper += blocks[place] * x0 + blocks[place + one] * x1
                lower += blocks[place + n] * x0 + blocks[place + n + one] * x1
            out[i, 0], out[i, 1] = upper, lower
            continue
        for a in range(n):
            total = 0.0
            for entry in range(starts[i], starts[i + one]):
                for b in range(n):
                    total += blocks[(entry * n + a) * n + b] * flat[columns[entry] * n + b]
            out[i, a] = total


def _product(matrix: tuple[Array, Array, Array], x: Array) -> Array:
    """Return a block CSR `matrix` times `x`, ``(n, dim)``. The rows that it lacks are not set."""
    out = np.empty(x.shape)
    dim = unrolled(x.shape[1])
    in_order(
        range(0, len(matrix[0]) - 1, _NODES_PER_TASK),
        work=lambda first: _block_product(matrix, x, first, dim, out),
        merge=lambda _: None,
    )
    return out


def _iteration_matrix(
    matrix: BlockMatrix, inverses: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Return the block CSR arrays of I - D⁻¹ A in the scaled unknowns: see `_iteration_blocks`."""
    pattern = matrix.pattern
    starts = np.zeros(len(inverses) + 1, np.uint64)
    out = starts, np.empty(len(pattern.columns), np.uint32), np.empty(len(matrix.data))
    structure = pattern.starts, pattern.columns
    _iteration_blocks(structure, matrix.data, inverses, scale, unrolled(matrix.dim), out)
    return out


def _contraction(next_term: Action, vectors: Vectors, *, direct: bool) -> tuple[float, int] | None:
    """Return the factor by which `next_term` shrinks a term, and the length of a round.

    Returns None if the other solver, which is `direct` or else multigrid, would be faster.
    """
    longest = _LONGEST_ROUND_IF_MULTIGRID
    if direct:
        longest = _LONGEST_ROUND_IF_BANDED if vectors.dimension == 1 else _LONGEST_ROUND_IF_DIRECT
    term = vectors.probe
    for _ in range(_FIRST_ROUND):
        term = next_term(term)
    length = _FIRST_ROUND
    while True:
        before = vectors.max(np.abs(term))
        for _ in range(length):
            term = next_term(term)
        left = vectors.max(np.abs(term)) / before if before else 0.0
        if left <= _CONTRACTION and math.isfinite(before):
            return left ** (1 / length), length
        if not left < 1 or length >= longest:
            return None
        length *= 2


def sweeps(
    matrix: BlockMatrix, vectors: Vectors, stiffness: Array, rtol: float, *, direct: bool
) -> Action | None:
    """Return a function that solves with `matrix` on the free unknowns, by block Jacobi iteration.

    Returns None if a nodal block is singular, or the iteration would be slower than the other
    solver, which is `direct` or else multigrid. The relative error `rtol` is measured in the
    maximum norm, weighted by the root of `stiffness`, ``(n, dim)``.
    """
    team = vectors.team
    # The series is summed for the unknowns x / scale, in which that norm has no weights.
    scale = vectors.free / np.sqrt(stiffness)
    nodal = matrix.diagonal_blocks() * scale[:, :, None] * scale[:, None]
    diagonals = np.einsum("kaa->ka", nodal)  # a view
    diagonals[~vectors.free] += 1
    inverted = inverse(nodal.transpose(1, 2, 0))
    if vectors.any(inverted is None):
        return None
    assert inverted is not None
    inverses = np.multiply(inverted.transpose(2, 0, 1), scale[:, None], order="C")
    iteration = _iteration_matrix(matrix, inverses[team.own], scale)
    nodes = np.arange(len(inverses) + 1, dtype=np.uint64)
    inverse_diagonal = nodes, nodes[:-1].astype(np.uint32), inverses.ravel()  # D⁻¹ as block CSR

    def next_term(term: Array) -> Array:
        return team.update(_product(iteration, term))

    contraction = _contraction(next_term, vectors, direct=direct)
    if contraction is None:
        return None
    rate, length = contraction

    def solve(residual: Array) -> Array:
        term = _product(inverse_diagonal, np.ascontiguousarray(residual).reshape(scale.shape))
        total = term.copy()
        latest = vectors.max(np.abs(term))
        # The rest of the series is about latest · rate / (1 - rate).
        tolerance = rtol * latest * (1 - rate)
        for _ in range(_MOST_ROUNDS * length):
            if not rate * latest > tolerance:
                break
            term = next_term(term)
            total += term
            latest = vectors.max(np.abs(term))
        return (total * scale).reshape(residual.shape)

    return solve
