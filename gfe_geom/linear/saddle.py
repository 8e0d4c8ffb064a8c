"""The factorisation of a saddle-point matrix, which stands for its Schur complement.

With the minimised unknowns first and the `BlockMatrix.maximised` ones last, a Hessian is

    H = [[A,  B],
         [Bᵀ, -C]],        S = A + B C⁻¹ Bᵀ,

where C is semidefinite. The Schur complement S is dense, and is never formed. A solve with H for a
force on the minimised unknowns is one with S. And by Sylvester's law of inertia, H has as many
negative eigenvalues as S and -C together. See docs/theory.md#maximised-factors.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from gfe_geom.linear.direct import INERTIA_SHIFTS, LEAST_SHIFT, Factorisation
from gfe_geom.linear.factors import ScaledSystem, TriangularFactors
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.plan import symbolic_factorisation
from gfe_geom.runtime.aliases import Array

_ZERO_ROW_SUM = 1e-13  # of the sum of a row's moduli: what the rounding of assembly explains


def _grounds(matrix: BlockMatrix, maximised: Array) -> Array:
    """Return a mask ``(n, dim)`` of one unknown in each floating part of C.

    A connected part floats if C maps its constants to zero, as where a potential is fixed nowhere.
    An unknown on which the energy does not depend at all is such a part by itself.
    """
    rows = matrix.tocsr()
    grounds = maximised & (abs(rows) @ np.ones(maximised.size) == 0).reshape(maximised.shape)
    for column in np.flatnonzero(maximised.any(axis=0)):
        nodes = np.flatnonzero(maximised[:, column])
        indices = nodes * matrix.dim + column
        block = rows[indices][:, indices]
        block.eliminate_zeros()
        ones = np.ones(len(nodes))
        moduli = abs(block) @ ones
        is_held = ~(np.abs(block @ ones) < _ZERO_ROW_SUM * moduli)
        _, parts = connected_components(block, directed=False)
        # The stiffest node holds its part best, however soft the others are.
        by_stiffness = np.argsort(-moduli, kind="stable")
        stiffest = by_stiffness[np.unique(parts[by_stiffness], return_index=True)[1]]
        grounds[nodes[stiffest[np.bincount(parts, is_held) == 0]], column] = True
    return grounds


def _masked(solve: Callable[[Array], Array], mask: Array, right: Array) -> Array:
    """Solve for `right`, ``(N,)`` or ``(N, k)``, with zeros outside `mask` in it and the result."""
    return (mask * solve((mask * right.T).T).T).T


class SaddleFactorisation(Factorisation):
    """The inverse of a `matrix` with `maximised` unknowns, as its `free` ones see it.

    The maximised unknowns always take part in the factors. So a solve inverts H if they are `free`
    too, and S if they are not. Shifts, definiteness and negative eigenvalues are those of S. If
    nothing else is free, they are those of C.

    A spring grounds each floating part of C. It carries no force unless the part has a net load.
    """

    def __init__(self, matrix: BlockMatrix, free: Array, stiffness: Array) -> None:
        assert matrix.maximised is not None
        self._maximised = matrix.maximised
        self._maximised_count = int(self._maximised.sum())
        self._minimised = free & ~self._maximised
        self._solved_for = free
        self._grounds = _grounds(matrix, self._maximised)
        super().__init__(matrix, free | self._maximised, stiffness)

    def _shifted(self, shift: float, extra: float = 0.0) -> ScaledSystem:
        """Return H with `shift` added to A, and the least shift to C. Both gain `extra`."""
        least = shift if 0 < shift < LEAST_SHIFT else LEAST_SHIFT
        of_maximised = least + extra + self._grounds  # a ground is as stiff as its node
        shifts = np.where(self._maximised, -of_maximised, shift + extra)
        matrix = self.matrix.with_data(self.matrix.data.copy())
        matrix.add_diagonal(shifts * self._stiffness * self.free)
        return ScaledSystem(matrix, self.scale, 0.0)

    def _lu(self, shift: float) -> TriangularFactors:
        factors = super()._lu(shift)
        mask = self._solved_for.take(factors.unknowns)
        return factors._replace(
            solve=partial(_masked, factors.solve, mask),
            solve_transposed=partial(_masked, factors.solve_transposed, mask),
        )

    def _concave_factors(self, shift: float) -> TriangularFactors | None:
        """Return the factors of -C, by Cholesky's method on C, or None unless C is definite."""
        system = self._shifted(shift)
        system.matrix.data *= -1
        factors = self.symbolic.cholesky(system)
        if factors is None:
            return None

        def solve(right: Array) -> Array:
            return -factors.solve(right)

        return TriangularFactors(
            factors.unknowns, solve, solve, lambda: (-1) ** self._maximised_count
        )

    def try_definite(self, shift: float = LEAST_SHIFT) -> bool:
        self._factors = None
        self.shift = shift
        if not self._minimised.any():
            self._factors = self._concave_factors(shift)
        elif np.isfinite(self.matrix.data).all() and not self.negative_eigenvalues(shift):
            self._factors = self._lu(shift)
        return self._factors is not None

    def negative_eigenvalues(self, shift: float = LEAST_SHIFT, indefinite: bool = False) -> int:
        # S is at least A, which is far cheaper to test.
        scale = self.scale * self._minimised.ravel()
        of_minimised = symbolic_factorisation(self.matrix.pattern, self._minimised)
        if not indefinite and of_minimised.cholesky(ScaledSystem(self.matrix, scale, shift)):
            return 0
        for extra in INERTIA_SHIFTS:
            count = self.symbolic.multifrontal.negative_eigenvalues(self._shifted(shift, extra))
            if count is not None:
                return max(count - self._maximised_count, 0)
        raise RuntimeError("The matrix is not finite.")

    def determinant_sign(self) -> int:
        return int(super().determinant_sign() * (-1) ** self._maximised_count)


def factorisation_of(matrix: BlockMatrix, free: Array, stiffness: Array) -> Factorisation:
    """Return the kind of `Factorisation` that suits `matrix`, for the arguments of that class."""
    kind = Factorisation if matrix.maximised is None else SaddleFactorisation
    return kind(matrix, free, stiffness)
