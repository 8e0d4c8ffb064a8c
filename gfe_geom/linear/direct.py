"""Sparse factorisations of the free part of a matrix."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array, Sparse

LEAST_SHIFT = 1e-13  # of the diagonal; it makes a symmetry's null space harmless


def definite_factors(matrix: Sparse) -> Any:
    """The factors of a symmetric matrix, or None unless it is positive definite.

    Without pivoting, the pivots have the signs of the eigenvalues.
    """
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if unpivoted and (factors.U.diagonal() > 0).all() else None


class Factorisation:
    """The inverse of a matrix on the `free` unknowns, scaled by `stiffness` to order one."""

    def __init__(self, matrix: BlockMatrix, free: Array, stiffness: Array) -> None:
        self.free, self.scale = free, stiffness[free] ** -0.5
        indices = np.flatnonzero(free)
        self.matrix = matrix.tocsr()[indices][:, indices].tocsc()
        self.matrix.data *= self.scale[self.matrix.indices]
        self.matrix.data *= np.repeat(self.scale, np.diff(self.matrix.indptr))
        self.identity = scipy.sparse.identity(len(indices), format="csc")
        self.shift = LEAST_SHIFT

    def general(self) -> "Factorisation":
        """Factorise the matrix as it is."""
        matrix = self.matrix + self.shift * self.identity
        # A symmetric ordering fills in far less, but only while the pivots stay on the diagonal.
        if np.abs(matrix.diagonal()).min() > 0.05:
            self.factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        else:
            self.factors = splu(matrix)
        return self

    def definite(self, earlier_shift: float) -> "Factorisation":
        """Factorise the matrix plus about the least multiple of its diagonal that is definite."""
        while (factors := definite_factors(self.matrix + self.shift * self.identity)) is None:
            self.shift = max(8 * self.shift, earlier_shift / 8, 1e-9)
        if self.shift > LEAST_SHIFT:  # a matrix that is only just definite preconditions badly
            self.shift *= 2
            factors = definite_factors(self.matrix + self.shift * self.identity)
        self.factors = factors
        return self

    def is_indefinite(self) -> bool:
        """After `definite`: whether an eigenvalue is more negative than that of a symmetry."""
        margin = 1e-8 * self.identity
        return self.shift > LEAST_SHIFT and definite_factors(self.matrix + margin) is None

    def __call__(self, residual: Array) -> Array:
        steps = np.zeros(self.free.shape)
        steps[self.free] = self.scale * self.factors.solve(self.scale * residual[self.free])
        return steps
