"""The iteration matrix ∂F/∂u + c ∂F/∂u̇ of an implicit time step, for any shift c.

Its two parts are assembled at one state, and then serve many steps of different lengths.
"""

from functools import partial

import numpy as np

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Operator
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.linear.sweeps import sweeps
from gfe_geom.linear.widening import on_common_pattern
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.lost_modes import has_lost_mode
from gfe_geom.solvers.problem import LinearSystem, Point, Unknowns
from gfe_geom.solvers.scaling import nodal_stiffness

# The simplified Newton method contracts by a few hundredths at best, so sweeps need be no better.
_SWEEP_RTOL = 3e-2
_GMRES_RTOL = 1e-3  # a small residual may hide a larger error, so GMRES must do better
_FEWEST_TO_SWEEP = 1000  # unknowns; fewer are factorised sooner than swept
_NEGLIGIBLE_MASS = 2.0**-60  # of the matrix: below its rounding, even in far shorter steps


def surrogates_of_sum(jacobian: Operator, mass: Operator, shift: float) -> list[Sparse] | None:
    """Return the surrogates of `jacobian` + `shift` · `mass`, if `jacobian` has any."""
    if jacobian.surrogates is None or mass.surrogates is None:
        return jacobian.surrogates
    return [a + shift * b for a, b in zip(jacobian.surrogates, mass.surrogates, strict=True)]


def parts_with_inertia(
    jacobian: Operator, mass: Operator, shift: float
) -> tuple[Operator, BlockMatrix]:
    """Return the `parts` of the `IterationMatrix` `jacobian` + `shift` · `mass`, on one pattern."""
    sparse, sparse_mass = on_common_pattern([jacobian.sparse, mass.sparse])
    total = sparse.with_data(sparse.data + shift * sparse_mass.data)
    surrogates = surrogates_of_sum(jacobian, mass, shift)
    return jacobian._replace(sparse=total, surrogates=surrogates), sparse_mass


class IterationMatrix:
    """The iteration matrix at `point`. Call `invert` before `solve`.

    `parts` are the whole matrix for this `shift`, and the `mass` matrix that the shift multiplies.

    Attributes
    ----------
    assembled_shift : float
        The shift with which it was assembled. The matrix of any other is that one plus a multiple
        of the mass, so a step of a new length needs no assembly.
    shift : float
        The shift for which it is inverted, or zero if it is not.
    is_swept : bool
        Whether block Jacobi sweeps invert it.
    multipliers : mask, ``(n, dim)``
        The Lagrange multipliers: unknowns that occur in their own equation neither with nor without
        a rate.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        linear: LinearSolver,
        point: Point,
        parts: tuple[Operator, BlockMatrix],
        shift: float,
        may_sweep: bool,
    ) -> None:
        self.unknowns = unknowns
        self.linear = linear
        self.point = point
        self.assembled_shift = shift
        self.shift = 0.0
        self._may_sweep = may_sweep and unknowns.count > _FEWEST_TO_SWEEP
        jacobian, mass = parts
        sparse, self.mass = on_common_pattern([jacobian.sparse, mass])
        self._jacobian = jacobian._replace(sparse=sparse)
        blocks = np.abs(self._jacobian.sparse.diagonal_blocks())
        mass_blocks = shift * np.abs(self.mass.diagonal_blocks())
        self._algebraic = (mass_blocks <= _NEGLIGIBLE_MASS * blocks).all(axis=2)
        has_no_diagonal = np.einsum("kaa->ka", blocks) == 0
        self.multipliers = self._algebraic & has_no_diagonal & self.unknowns.free

    @property
    def has_nonlocal_part(self) -> bool:
        """Whether a part of the matrix can only be applied."""
        return bool(self._jacobian.applied)

    def _stiffness(self, matrix: BlockMatrix) -> Array:
        """Return the `nodal_stiffness`, with scales of their own for the algebraic unknowns.

        In a short step those are far softer than the other unknowns of their factor. A multiplier
        has no diagonal, and gets an estimate of that of its Schur complement.
        """
        stiffness = nodal_stiffness(self.unknowns, matrix)
        if self.unknowns.any(self._algebraic):
            diagonal = np.abs(matrix.diagonal())
            stiffness = np.where(self._algebraic & (diagonal > 0), diagonal, stiffness)
        if self.unknowns.any(self.multipliers):
            schur = (matrix.absolute() @ (~self.multipliers / stiffness**0.5)) ** 2
            stiffness = np.where(self.multipliers & (schur > 0), schur, stiffness)
        return stiffness

    def invert(self, shift: float) -> None:
        """Invert the matrix of `shift`: by sweeps where the mass dominates, else by `linear`."""
        self.shift = 0.0
        assembled = self._jacobian.sparse
        change = (shift - self.assembled_shift) * self.mass.data
        matrix = assembled.with_data(assembled.data + change)
        self.stiffness = self._stiffness(matrix)
        swept = None
        if self._may_sweep:
            direct = self.linear.direct
            swept = sweeps(matrix, self.unknowns, self.stiffness, _SWEEP_RTOL, direct=direct)
        self.is_swept = swept is not None
        if swept is None and self.linear.needs_surrogate and self._jacobian.surrogates is None:
            raise BreakdownError("multigrid needs a new hierarchy")
        no_residual = np.zeros(self.stiffness.shape)
        system = LinearSystem(0.0, no_residual, self._jacobian._replace(sparse=matrix))
        self._whole = Linearisation(
            self.unknowns, self.linear, self.point, system, stiffness=self.stiffness, inverse=swept
        )
        self._local = self._whole.without_applied_parts()
        self.shift = shift
        vars(self).pop("has_lost_mode", None)

    @cached_property
    def has_lost_mode(self) -> bool:
        """Whether a stiff term hides a motion with mass, which a solve then holds in place."""
        if not self.shift or self.is_swept:
            return False
        at = self._local
        inertia = self.shift * np.abs(self.mass.diagonal())
        solve = partial(at.solve_shifted, rtol=_GMRES_RTOL)
        try:
            return has_lost_mode(self.unknowns, solve, at.shift * self.stiffness, inertia)
        except BreakdownError:
            return True

    def solve(self, residual: Array, *, with_nonlocal_part: bool) -> Array:
        """Solve roughly for a `residual` in the frames of `point`, ``(n, dim)``."""
        linearisation = self._whole if with_nonlocal_part else self._local
        return linearisation.solve(residual, _GMRES_RTOL)
