"""The error that the accuracy allows a time step, for each factor: its error weights.

They are the accuracy times the units of `scaling.py`, with the extents that a run in time gives to
a flat factor. An *excess* is an error divided by what is allowed, so a step passes at one or below.
"""

import math

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import Point, Unknowns
from gfe_geom.solvers.scaling import Scaling, Travel, coupling_floor

# A decaying factor is followed in relative terms down to this share of its largest extent.
_FADED = 1e-3
# A flat factor that starts at zero has no scale. During about its first ten steps, it is given this
# share of the distance that it would cover in the whole run at its present speed.
_ONSET_STEPS = 10
_ONSET_SHARE = 1e-2
# An error estimate is a difference of order up to six, which amplifies rounding about this much.
_ESTIMATE_ROUNDING = 300


class ErrorWeights:
    """The allowed errors of one run. Call `prepare` before each step, and `accept` after it.

    Attributes
    ----------
    scaling : Scaling
        The units of length near the current step.
    rounding_share : float
        The share of the allowed error that rounding may take up in an estimate; one at most.
    """

    def __init__(self, unknowns: Unknowns, start: Point, accuracy: float) -> None:
        self.unknowns = unknowns
        self.accuracy = accuracy
        self.scaling = Scaling(unknowns, start)
        self.rounding_share = 0.0
        dim = len(self.scaling.lengths)
        self._has_flat_factor = not self.scaling.curved.all()
        self._starts_at_zero = (self.scaling.magnitudes == 0) & ~self.scaling.curved
        self._travel = Travel(dim)
        self._coupling_weights = np.ones(dim)
        self._controlled: Array | float = 1.0

    @property
    def is_setting_out(self) -> bool:
        """Whether a flat factor has so far no scale but that of the step itself."""
        return bool((self._starts_at_zero & (self._travel.distance == 0)).any())

    def learn_from_matrix(self, stiffness: Array, multipliers: Array) -> None:
        """Take note of the `stiffness` of a step's matrix, and of its mask of `multipliers`.

        Both are ``(n, dim)``. The stiffness tells how the errors of the factors compare. Lagrange
        multipliers converge with a lower order, and do not affect the next step. So their errors
        are not controlled, as is usual for equations of index two.
        """
        weights = np.array([self.unknowns.max(column) for column in stiffness.T]) ** 0.5
        for piece in self.unknowns.pieces:
            weights[piece] = weights[piece].max()
        self._coupling_weights = weights / weights.max()
        self._controlled = ~multipliers if multipliers.any() else 1.0

    def prepare(self, point: Point, step: Array, share_of_run: float) -> None:
        """Set the allowed errors for a `step` that ends near `point`.

        `share_of_run` is the duration of the step, divided by that of the whole run.
        """
        units = self.scaling.lengths
        if self._has_flat_factor:
            self.scaling = Scaling(self.unknowns, point)
            self._step_sizes = self.scaling.sizes(step)
            units = self.scaling.units(*self._extents(share_of_run), default=0.0)
        rounding = _ESTIMATE_ROUNDING * self.scaling.noise * self.scaling.magnitudes
        self._allowed = np.maximum(self.accuracy * units, rounding + 1e-300)
        self.rounding_share = float((rounding / self._allowed).max())

    def _extents(self, share_of_run: float) -> list[Array]:
        """Return the lower bounds, each ``(dim,)``, for the units of flat factors."""
        travel = self._travel
        sizes = self._step_sizes
        extent = travel.extent(self.scaling, sizes)
        is_setting_out = self._starts_at_zero & (travel.distance <= _ONSET_STEPS * sizes)
        projected = _ONSET_SHARE * sizes / max(share_of_run, 1e-100)
        return [
            extent,
            _FADED * travel.largest,
            np.where(is_setting_out, projected, 0.0),
            coupling_floor(self._coupling_weights, extent),
        ]

    @property
    def allowed(self) -> Array:
        """The error that is allowed at a node, ``(dim,)``."""
        return self._allowed

    @property
    def extent(self) -> Array:
        """The largest spread of each factor in space and time so far, ``(dim,)``."""
        return self._travel.largest

    def accept(self) -> None:
        """Record that the step which was last prepared for has been taken."""
        if self._has_flat_factor:
            self._travel.add(self.scaling, self._step_sizes)

    def excess(self, error: Array) -> float:
        """Return the longest nodal vector of `error`, ``(n, dim)``, over what is allowed."""
        excess = self.scaling.error(error * self._controlled, self._allowed)
        return math.inf if math.isnan(excess) else excess
