"""The scaling of unknowns and residuals, which makes every solver independent of units.

All solvers measure a step in the same way. For each factor of the target they take the longest
step of any node, and divide it by that factor's *unit*:

- A curved factor has a natural unit: a radian, on the unit sphere.
- A flat factor has none, so the spread of its values serves. That may be zero, as it is at a
  constant start. So a solver may name further *extents*, such as the length of the step itself or
  the distance that a run has covered, and the unit is the largest of them all.

Residuals are scaled by the diagonal of the Jacobian (Jacobi scaling): see `nodal_stiffness`.

See docs/theory.md#the-stopping-rule.
"""

import math

import numpy as np

from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import longest_row, norm
from gfe_geom.solvers.problem import Point, Unknowns

# Below this number, rounding errors no longer shrink with the values.
_TINY = np.finfo(float).tiny
# Shares of the largest stiffness. Below the first, a node's own may be a rounding error. Below the
# second it counts as none, which keeps the ratio of two from overflowing in a norm.
_NEGLIGIBLE_STIFFNESS = 1e-14
_LEAST_STIFFNESS = 1e-100
# A flat factor's unit is at least this share of its spread at the start, and of what the other
# factors' units amount to in energy. So a solution that is zero has an error that can be reached.
_LEAST_UNIT = 1e-4
# It is also at least this share of its offset, so that errors which are all rounding do not matter.
_LEAST_OF_OFFSET = 1e-7
# The residual of a node sums the rounding errors of this many neighbours and operations.
ROUNDING_GROWTH = 30


def nodal_stiffness(unknowns: Vectors, matrix: BlockMatrix) -> Array:
    """Return the size of the diagonal of `matrix`, ``(n, dim)``, which is never zero.

    It is the root mean square of the singular values of each node's diagonal block, taken factor by
    factor. So it does not depend on the frames. A node without stiffness gets the largest: one
    whose block is zero, or negligible beside the rest of its row. A node that is merely far softer
    than others keeps its own.
    """
    blocks = matrix.diagonal_blocks()
    stiffness = np.empty(blocks.shape[:2])
    largest = np.empty(blocks.shape[1])
    for piece in unknowns.pieces:
        own = blocks[:, piece, piece]
        size = norm(own.reshape(len(own), -1), axis=1) / math.sqrt(own.shape[1])
        stiffness[:, piece] = size[:, None]
        largest[piece] = unknowns.max(size) or unknowns.max(np.abs(matrix.data)) or 1.0
    is_soft = ~(stiffness > _NEGLIGIBLE_STIFFNESS * largest)
    if not unknowns.any(is_soft):
        return stiffness
    stiffness = np.where(stiffness > _LEAST_STIFFNESS * largest, stiffness, largest)
    # Scaled by its diagonal, a semidefinite matrix has no entry above one.
    scale = stiffness**-0.5
    has_cancelled = scale * (matrix.absolute() @ scale) > _NEGLIGIBLE_STIFFNESS**-0.5
    for piece in unknowns.pieces:
        has_cancelled[:, piece] = has_cancelled[:, piece].any(axis=1, keepdims=True)
    return np.where(is_soft & has_cancelled, largest, stiffness)


def coupling_floor(weights: Array, lengths: Array) -> Array:
    """Return the least unit of each unknown, ``(dim,)``, given the `lengths` of all factors.

    A flat factor that stays at zero still picks up the errors of the factors that it is coupled to.
    `weights` are the square roots of the factors' stiffnesses, which make lengths comparable.
    """
    return _LEAST_UNIT * (weights * lengths).max() / weights


class Scaling:
    """The units of length at the point `u`.

    Parameters
    ----------
    earlier : Scaling, optional
        That of an earlier iterate. It keeps the units from shrinking along with a zero solution.
    stiffness : array, ``(n, dim)``, optional
        The `nodal_stiffness` of the Jacobian, which `at_rounding` needs.
    matrix : BlockMatrix, optional
        The Jacobian. With `stiffness`, it couples the units of the factors.

    Attributes
    ----------
    lengths, magnitudes, curved, noise
        See `Scales`. On flat factors, the first two are raised to the floors described above.
    is_negligible : mask, ``(dim,)``
        The flat factors whose values lie below their coupling floor or their offset, and so may be
        rounding errors.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        u: Point,
        earlier: "Scaling | None" = None,
        stiffness: Array | None = None,
        matrix: BlockMatrix | None = None,
    ) -> None:
        self.unknowns = unknowns
        self.lengths, self.magnitudes, self.curved, self.noise = unknowns.scales(u)
        self.initial_lengths: Array = self.lengths if earlier is None else earlier.initial_lengths
        self.lengths = self._at_least(_LEAST_UNIT * self.initial_lengths)
        self.lengths = self._at_least(_LEAST_OF_OFFSET * unknowns.offsets)
        self.is_negligible = self.magnitudes < unknowns.offsets
        self.magnitudes = np.maximum(self.magnitudes, unknowns.offsets)
        if stiffness is not None:
            self.stiffness = stiffness
            if matrix is not None and len(unknowns.pieces) > 1:
                floor = self._coupling_floor(matrix)
                self.is_negligible |= ~self.curved & (self.magnitudes < floor)
                self.lengths = self._at_least(floor)
            self.magnitudes = np.maximum(self.magnitudes, self.lengths)

    @classmethod
    def of_matrix(cls, unknowns: Unknowns, u: Point, matrix: BlockMatrix) -> "Scaling":
        """Return the scaling at `u` for the Jacobian `matrix`, with its `nodal_stiffness`."""
        return cls(unknowns, u, None, nodal_stiffness(unknowns, matrix), matrix)

    def _coupling_floor(self, matrix: BlockMatrix) -> Array:
        """Return the `coupling_floor`, but no more than the other factors can move each one.

        A penalty makes a factor stiff, and not its neighbours any less exact.
        """
        unknowns = self.unknowns
        weights = np.array([unknowns.norm(np.sqrt(column)) for column in self.stiffness.T])
        floor = coupling_floor(weights / weights.max(), self.lengths)
        for piece in unknowns.pieces:
            if self.curved[piece.start] or (floor <= self.lengths)[piece].all():
                continue
            others = np.tile(self.lengths, (len(self.stiffness), 1))
            others[:, piece] = 0
            response = (matrix.absolute() @ others) * unknowns.free / self.stiffness
            floor[piece] = np.minimum(floor[piece], _LEAST_UNIT * unknowns.max(response[:, piece]))
        return floor

    def _at_least(self, extent: Array) -> Array:
        """Return `lengths`, with those of flat factors raised to `extent`."""
        return np.where(self.curved, self.lengths, np.maximum(self.lengths, extent))

    def sizes(self, steps: Array) -> Array:
        """Return the longest nodal step of each factor, repeated for its unknowns, ``(dim,)``."""
        sizes = np.empty(len(self.lengths))
        for piece in self.unknowns.pieces:
            sizes[piece] = self.unknowns.team.max(longest_row(steps[:, piece]))
        return sizes

    def units(self, *extents: Array, default: float = 1.0) -> Array:
        """Return the unit of each unknown, ``(dim,)``.

        The unit of a flat factor is at least each of the `extents`, ``(dim,)``. Where it would
        still be zero, it is `default`.
        """
        units = self._at_least(np.max(extents, axis=0)) if extents else self.lengths
        return np.where(units > 0, units, default)

    def error(self, steps: Array, units: Array | None = None) -> float:
        """Return the longest nodal step, relative to `units`.

        By default the step is its own extent, so on a flat factor the result is at most one.
        """
        sizes = self.sizes(steps)
        return float((sizes / (self.units(sizes) if units is None else units)).max())

    def turn(self, steps: Array) -> float:
        """Return the longest nodal step of the curved factors: in radians, on a unit sphere."""
        if not self.curved.any():
            return 0.0
        return float((self.sizes(steps)[self.curved] / self.lengths[self.curved]).max())

    def at_rounding(self, residual: Array) -> bool:
        """Tell whether rounding the nodal values alone could cause this residual, at every node."""
        weights = np.sqrt(self.stiffness / self.unknowns.max(self.stiffness))
        # The factors of a node are coupled, so each feels the one that rounding moves the most.
        weighted = weights * np.maximum(self.magnitudes, _TINY)
        magnitudes = weighted.max(axis=1, keepdims=True) / weights
        bound = ROUNDING_GROWTH * self.noise * np.maximum(magnitudes * self.stiffness, _TINY)
        return not self.unknowns.any(~(np.abs(residual) <= bound))


class Travel:
    """How far each factor has moved in a run of steps in time or load.

    The values of a flat factor spread over time as well as over space, so this gives it an extent
    even where it is constant in space.

    Attributes
    ----------
    distance : array, ``(dim,)``
        The sum of the sizes of the steps so far.
    largest : array, ``(dim,)``
        The largest `extent` so far.
    """

    def __init__(self, dim: int) -> None:
        self.distance = np.zeros(dim)
        self.largest = np.zeros(dim)

    def extent(self, scaling: Scaling, sizes: Array) -> Array:
        """Return the spread of the values in space and time, ``(dim,)``, with a step of `sizes`.

        An oscillation covers any distance in time, so that counts only up to the values' magnitude.
        """
        covered = np.minimum(self.distance, scaling.magnitudes)
        return np.maximum(np.maximum(scaling.lengths, covered), sizes)

    def add(self, scaling: Scaling, sizes: Array) -> None:
        """Record a step whose `Scaling.sizes` are `sizes`."""
        self.largest = np.maximum(self.largest, self.extent(scaling, sizes))
        self.distance = self.distance + sizes
