"""The hierarchy of classical algebraic multigrid, for a scalar symmetric matrix.

pyamg gives the strength of connection, the splitting into coarse and fine nodes, and the direct
interpolation. The coarse matrices are Galerkin products. The method is made for M-matrices, so this
module first deals with the positive off-diagonal entries of finite element matrices.

See Ruge and Stüben, "Algebraic multigrid" (1987). pyamg is imported only where it is called, so
that a small problem does not wait for it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.team import ALONE, Team

_COARSEST = 100  # rows, for which a dense inverse is cheap
_POOR_COARSENING = 0.95  # a level that keeps this share of the nodes is not worth its cost

# Thresholds of strength, relative to a row's most negative entry. They lie above the usual 0.25,
# since stretched quadrilaterals have false couplings of a quarter.
_STRONG = 0.4
_STRONGEST = 0.6  # for the neighbours over which a positive entry is spread

# Relative to the diagonal:
_ROUNDING = 1e-14  # a row sum below this is noise
_LARGEST_DROPPED = 1e-2  # `sparsify` drops no larger entry, however large the mass is
_LARGE_POSITIVE = 0.1  # an entry that misleads the strength of connection
# Such entries for each row, the diagonal included, up to which they are too rare to matter.
_FEW_POSITIVE = 1.01


class Coarsening(NamedTuple):
    """One level of the hierarchy, and the transfer to it from the next coarser one."""

    matrix: Sparse
    coarse: Array  # a mask of the nodes that the next level keeps
    prolongation: Sparse  # (nodes, coarse nodes)


def _row_indices(matrix: Sparse) -> Array:
    """Return the row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def sparsify(matrix: Sparse, team: Team = ALONE) -> None:
    """Move the small positive entries of a CSR `matrix` to its diagonal, in place.

    Small means below the row sum, which is the mass, of both nodes. Such entries would fill every
    level, as those across the diagonals of a grid do. To move larger ones would add a diffusion
    that swamps the weak direction of a stretched cell.
    """
    diagonal = matrix.diagonal()
    data = matrix.data
    masses = matrix @ np.ones(len(diagonal))
    bounds = team.update(np.clip(masses, _ROUNDING * diagonal, _LARGEST_DROPPED * diagonal))
    positive = np.flatnonzero(data >= 0)
    rows, columns = _row_indices(matrix)[positive], matrix.indices[positive]
    values = data[positive]
    small = values < np.minimum(bounds[rows], bounds[columns])
    data[positive[rows == columns]] += np.bincount(rows, np.where(small, values, 0), len(diagonal))
    data[positive[small]] = 0
    matrix.eliminate_zeros()


def _without_positive_couplings(matrix: Sparse) -> Sparse:
    """Return a matrix without large positive couplings that acts much alike on smooth errors.

    A smooth error at j is the mean of those at its strongest neighbours k. So a positive aᵢⱼ can be
    spread over the aᵢₖ, where it cancels the negative entries that only seem strong. The result
    guides the splitting and the interpolation, and keeps the row sums.
    """
    from pyamg.strength import classical_strength_of_connection

    diagonal = matrix.diagonal()
    large = matrix.data > np.repeat(_LARGE_POSITIVE * diagonal, np.diff(matrix.indptr))
    if np.count_nonzero(large) <= _FEW_POSITIVE * len(diagonal):
        return matrix
    ones = np.ones(matrix.shape[0])
    negative = matrix.minimum(0)
    positive = matrix - negative - scipy.sparse.diags_array(diagonal)
    strongest = classical_strength_of_connection(matrix, theta=_STRONGEST, norm="min")
    weights = negative.multiply(strongest.astype(bool))
    sums = weights @ ones
    means = scipy.sparse.diags_array(1 / np.where(sums < 0, sums, 1)) @ weights
    spread = positive @ means
    negative = (negative + spread.multiply(negative.astype(bool))).minimum(0)
    diagonal = np.maximum(matrix @ ones, _ROUNDING * diagonal) - negative @ ones
    return (negative + scipy.sparse.diags_array(diagonal)).tocsr()


def hierarchy(matrix: Sparse, *, second_pass: bool) -> tuple[list[Coarsening], Sparse]:
    """Return the levels from the finest on, and the coarsest matrix, which lies below the last.

    The `second_pass` of Ruge and Stüben makes any two strongly coupled fine nodes share a coarse
    one. Graded meshes need that, but in 3D it can make the levels several times larger.

    Where the nodes cannot be coarsened, as when a mass dominates, the smoother alone suffices, and
    the coarsest matrix is empty.
    """
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    levels: list[Coarsening] = []
    while matrix.shape[0] > _COARSEST:
        guide = _without_positive_couplings(matrix)
        strong = classical_strength_of_connection(guide, theta=_STRONG, norm="min")
        coarse = RS(strong, second_pass=second_pass)
        if not 0 < coarse.sum() < _POOR_COARSENING * len(coarse):
            no_prolongation = scipy.sparse.csr_array((len(coarse), 0))
            levels.append(Coarsening(matrix, np.zeros(len(coarse), bool), no_prolongation))
            return levels, scipy.sparse.csr_array((0, 0))
        prolongation = direct_interpolation(guide, strong, coarse)
        levels.append(Coarsening(matrix, coarse.astype(bool), prolongation))
        matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
    return levels, matrix
