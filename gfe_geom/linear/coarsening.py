"""The levels of classical algebraic multigrid, from pyamg's strength, splitting and weights."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.team import ALONE, Team

_COARSEST = 100  # rows
# Of a row's most negative entry. Stretched quadrilaterals have false couplings of a quarter.
_STRONG, _STRONGEST = 0.4, 0.6


class Coarsening(NamedTuple):
    """One level, and the way to it from the next."""

    matrix: Sparse
    coarse: Array  # which nodes the next level keeps
    prolongation: Sparse


def _row_indices(matrix: Sparse) -> Array:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def lump(matrix: Sparse, team: Team = ALONE) -> None:
    """Move the positive entries that are no larger than the mass, a row's sum, to the diagonal.

    They would fill every level, as those across the diagonals of a grid do. To move larger ones
    would add a diffusion that swamps the weak direction of a stretched cell.
    """
    diagonal, data = matrix.diagonal(), matrix.data
    bounds = team.update(
        np.clip(matrix @ np.ones(len(diagonal)), 1e-14 * diagonal, 1e-2 * diagonal)
    )
    positive = np.flatnonzero(data >= 0)
    rows, columns, values = _row_indices(matrix)[positive], matrix.indices[positive], data[positive]
    small = values < np.minimum(bounds[rows], bounds[columns])
    data[positive[rows == columns]] += np.bincount(rows, values * small, len(diagonal))
    data[positive[small]] = 0
    matrix.eliminate_zeros()


def _cancelled(matrix: Sparse) -> Sparse:
    """A matrix without large positive couplings that does much the same to smooth errors.

    Such an error at j is the mean of those at its strongest neighbours k. So a positive aᵢⱼ can be
    spread over the aᵢₖ, where it cancels the negative entries that only seem strong.
    """
    from pyamg.strength import classical_strength_of_connection

    diagonal, ones = matrix.diagonal(), np.ones(matrix.shape[0])
    large = matrix.data > np.repeat(0.1 * diagonal, np.diff(matrix.indptr))
    if np.count_nonzero(large) <= 1.01 * len(diagonal):
        return matrix
    negative = matrix.minimum(0)
    positive = matrix - negative - scipy.sparse.diags_array(diagonal)
    strongest = classical_strength_of_connection(matrix, theta=_STRONGEST, norm="min")
    weights = negative.multiply(strongest.astype(bool))
    sums = weights @ ones
    spread = positive @ (scipy.sparse.diags_array(1 / np.where(sums < 0, sums, 1)) @ weights)
    negative = (negative + spread.multiply(negative.astype(bool))).minimum(0)
    diagonal = np.maximum(matrix @ ones, 1e-14 * diagonal) - negative @ ones
    return (negative + scipy.sparse.diags_array(diagonal)).tocsr()


def coarsened(matrix: Sparse, thorough: bool) -> tuple[list[Coarsening], Sparse]:
    """The levels from the finest on, and the matrix below the last.

    If `thorough`, any two strongly coupled fine nodes share a coarse one. Graded meshes need that,
    but in 3D it can make the levels several times larger.
    """
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    levels: list[Coarsening] = []
    while matrix.shape[0] > _COARSEST:
        guide = _cancelled(matrix)
        strong = classical_strength_of_connection(guide, theta=_STRONG, norm="min")
        coarse = RS(strong, second_pass=thorough)
        if not 0 < coarse.sum() < 0.95 * len(coarse):  # as where the mass leads, and sweeps suffice
            nothing = scipy.sparse.csr_array((len(coarse), 0))
            return [*levels, Coarsening(matrix, coarse < 0, nothing)], nothing[:0]
        prolongation = direct_interpolation(guide, strong, coarse)
        levels.append(Coarsening(matrix, coarse.astype(bool), prolongation))
        matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
    return levels, matrix
