"""The test for an iteration matrix that is spoilt by the stress of an unconverged iterate.

A prediction that is off by δ stretches a slender rod by about δ². The matrix there holds the
geometric stiffness of that spurious tension, which may exceed the bending stiffness by any factor.
Its corrections remove the stretch and hardly bend the rod, so they fall as if the iteration had
converged. No rate of contraction shows that. The same holds for any stiff term that is nonlinear.

See docs/theory.md#backward-differences.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.problem import Point, Unknowns
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.time.iteration_matrix import IterationMatrix

_TOLERATED_SHARE = 0.3  # of the stiffness of the softest motion; it slows the iteration as much
_UNCHANGED = 2  # a residual that a whole correction has changed by a smaller factor is rounding


class PrestressTest:
    """Judges the successive new matrices of one stage, which starts near the point `origin`.

    A force f adds a geometric stiffness of about f / L, where L is the unit of its factor. Its
    share of the softest stiffness is thus the displacement that f would cause in a general
    direction, in units of L. One solve finds that. L is at least the `extent` ``(dim,)`` that the
    run has given to a flat factor.
    """

    def __init__(self, unknowns: Unknowns, origin: Point, extent: Array) -> None:
        self.unknowns = unknowns
        self._origin = origin
        self._extent = extent
        self._last_force = np.inf

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self.unknowns, self._origin)

    @cached_property
    def _direction(self) -> Array:
        """Random numbers ``(n, dim)``, none of which is small."""
        probe = self.unknowns.probe
        return (probe + np.sign(probe)) / 2

    def rejects(self, matrix: IterationMatrix, residual: Array) -> bool:
        """Return whether `matrix` must be renewed after one correction, whatever its size.

        The `residual` ``(n, dim)`` is that at the point of the matrix.
        """
        is_primal = ~matrix.multipliers
        forces = np.abs(residual)
        for piece in self.unknowns.pieces:
            forces[:, piece] = forces[:, piece].max(axis=1, keepdims=True)
        forces *= is_primal
        last = self._last_force
        self._last_force = self.unknowns.max(forces / np.sqrt(matrix.stiffness))
        if last / _UNCHANGED <= self._last_force <= _UNCHANGED * last:
            return False
        response = matrix.solve(forces * self._direction, with_nonlocal_part=False)
        units = self._scaling.units(self._extent, default=np.inf)
        return self._scaling.error(response * is_primal, units) > _TOLERATED_SHARE
