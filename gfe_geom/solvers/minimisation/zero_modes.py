"""Leave a degenerate critical point, at which the energy falls only at third order or higher.

The Hessian cannot tell such a point from one on the orbit of a symmetry: both have zero modes. So
the *reduced energy* of Lyapunov and Schmidt is probed at finite distances: the zero modes are
displaced and held, and all other modes are brought to equilibrium. It is constant under a symmetry.

See docs/theory.md#saddles.
"""

import math
from collections.abc import Iterator

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.direct import LEAST_SHIFT
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.minimisation.iterates import ENERGY_ROUNDING, energy_scale, predicted_gain
from gfe_geom.solvers.probe import probe
from gfe_geom.solvers.problem import Point, Problem
from gfe_geom.solvers.soft_modes import SYMMETRY_STIFFNESS

# Stiffnesses are relative to the diagonal of the Hessian.
_ZERO_STIFFNESS = 10 * LEAST_SHIFT  # the shift of the factors blurs a smaller one
_STIFFNESS_PER_ERROR = 10  # what a zero mode may gain at a unit distance from the critical point

# In units of length. A fourth power is plain there, and relaxing is still quick. At a round number,
# a polynomial might vanish by chance.
_FARTHEST = 0.0473
_SHRINK = 4  # from one distance to the next
_MOST_DISTANCES = 30  # a factor that is zero everywhere has no unit, and may be probed far too far
_MOST_MODES = 12  # twice those of a free body
_DIRECTIONS = 8  # among several zero modes, a quartic may fall in some directions only
_MOST_RELAXATIONS = 12  # chord steps; if they do not suffice, a shorter distance is tried
_RTOL = 1e-8  # of GMRES, where the Hessian has not been factorised as a whole
UNFINISHED = 4  # this many `predicted_gain`s may be left over from the way to the critical point
_ALONG = 0.5  # the cosine with the zero modes from which a path runs along them


class ZeroModes:
    """The zero modes of the Hessian at the critical point of `at`, and the energy along them.

    Parameters
    ----------
    units : array, ``(dim,)``
        The unit of length of each unknown.
    error : float
        The distance from the critical point in those units, if the iteration has neared it only
        linearly, as it does a degenerate one. Otherwise zero.
    tangent : array, ``(n, dim)``, optional
        At a saddle, the direction of the path. The energy may fall along that.
    """

    def __init__(
        self,
        problem: Problem,
        at: Linearisation,
        units: Array,
        error: float,
        tangent: Array | None = None,
    ) -> None:
        self.problem = problem
        self.unknowns = at.unknowns
        self.at = at
        self.units = units
        self.tangent = tangent
        # Without factors, each relaxation would cost about as much as a whole minimisation.
        self._relaxes = at.exact or tangent is not None
        # The bending of a slender body is soft, and yet no zero mode.
        has_frames = at.scaling.curved.any() and not at.scaling.curved.all()
        self._margin = SYMMETRY_STIFFNESS if has_frames else _ZERO_STIFFNESS
        self._margin += _STIFFNESS_PER_ERROR * error

    def _inner(self, a: Array, b: Array) -> float:
        return self.unknowns.dot(a, self.at.stiffness * b)

    def _unit(self, step: Array) -> Array:
        return step / self.unknowns.norm(step * self.at.root_stiffness)

    def _without(self, modes: list[Array], step: Array) -> Array:
        """Return `step` less its parts along the orthonormal `modes`."""
        for mode in modes:
            step = step - self._inner(mode, step) * mode
        return step

    def _random_mode(self, number: int, known: list[Array]) -> Array | None:
        """Return a unit zero mode that is orthogonal to the `known` ones, or None if there is none.

        It is the response to a random force, which is the same for each `number` in each run.
        """
        at = self.at
        if self._relaxes:
            random = np.sin(1e3 * (number + 1) * self.unknowns.team.random(self.unknowns.free))
            step = self._without(known, random * self.unknowns.free / at.root_stiffness)
            response = at.solve_shifted(at.stiffness * step, _RTOL)
        else:
            found = probe(at, definite=True)
            last = found.suspect if found.response is None else found.response
            assert last is not None  # conjugate gradients that fail leave their direction
            response = last
        mode = self._unit(self._without(known, response))
        return mode if abs(self.unknowns.dot(mode, at.jacobian @ mode)) <= self._margin else None

    @cached_property
    def _basis(self) -> list[Array]:
        """Orthonormal zero modes: all of them, or `_MOST_MODES`."""
        modes: list[Array] = []
        while len(modes) < min(_MOST_MODES, self.unknowns.count):
            mode = self._random_mode(len(modes), modes)
            if mode is None:
                break
            modes.append(mode)
        return modes

    @cached_property
    def _along_path(self) -> list[Array]:
        """The unit zero mode along which the path runs, as on a plateau, if there is one."""
        if self.tangent is None:
            return []
        tangent = self._unit(self.tangent)
        part = tangent - self._without(self._basis, tangent)
        return [self._unit(part)] if self._inner(part, part) > _ALONG**2 else []

    def _directions(self) -> Iterator[Array]:
        """Yield random zero modes across the path, each of unit length in `units`."""
        for number in range(_DIRECTIONS):
            if self._along_path and len(self._basis) == 1:
                return
            mode = self._random_mode(number, self._along_path)
            if mode is None:
                return
            yield mode / self.at.scaling.error(mode, self.units)
            if not self._relaxes or len(self._basis) <= 1 + len(self._along_path):
                return

    def _insignificant(self, step: Array) -> float:
        """Return the change of the energy over `step` that needs no term above second order."""
        at = self.at
        sizes = np.maximum(at.scaling.magnitudes, at.scaling.sizes(step))
        rounding = ENERGY_ROUNDING * at.scaling.noise * energy_scale(at, sizes)
        quadratic = abs(self.unknowns.dot(step, at.jacobian @ step))
        return rounding + quadratic + UNFINISHED * abs(predicted_gain(at))

    def _relaxed(self, step: Array, tolerance: float) -> Point | None:
        """Return the end of `step` with all other modes in equilibrium, by the chord method.

        Returns None unless the energy settles to within `tolerance`.
        """
        at = self.at
        previous = math.inf
        for _ in range(_MOST_RELAXATIONS):
            u = self.unknowns.exp(at.u, step)
            residual = self.problem.residual_in_frames_of(at.u, u) * self.unknowns.free
            force = at.stiffness * self._without(self._basis, residual / at.stiffness)
            correction = self._without(self._basis, at.solve_shifted(force, _RTOL))
            gain = abs(self.unknowns.dot(force, correction))
            if gain <= tolerance:
                return u
            if not gain < previous:
                break
            previous = gain
            step = step - correction
        return None

    def _trend(self, step: Array) -> tuple[float, Point | None]:
        """Return the sign of the reduced energy's change over `step`, and the point it leads to.

        The sign is zero if the change is insignificant, and NaN if it is unknown.
        """
        at = self.at
        insignificant = self._insignificant(step)
        try:
            u = self.unknowns.exp(at.u, step)
            change = self.problem.energy(u) - at.energy
            if not self._relaxes:
                change = min(change, 0.0)
            elif abs(change) > insignificant:
                u = self._relaxed(step, insignificant / 2)
                change = math.nan if u is None else self.problem.energy(u) - at.energy
        except REJECTED:
            return math.nan, None
        if abs(change) <= insignificant:
            return 0.0, u
        return (np.sign(change), u) if u is not None else (math.nan, None)

    def _leading_trend(self, direction: Array) -> tuple[float, Point | None]:
        """Return the `_trend` along `direction` at the least distance that shows one, or zero.

        So a lower point beyond a hill does not count. The point is the farthest of that trend.
        """
        leading: tuple[float, Point | None] = 0.0, None
        for count in range(_MOST_DISTANCES):
            sign, u = self._trend(_FARTHEST / _SHRINK**count * direction)
            if sign == 0:
                break
            if abs(sign) == 1 and sign != leading[0]:
                leading = sign, u
        return leading

    @np.errstate(all="ignore")
    def point_below(self) -> Point | None:
        """Return a nearby point of clearly lower energy, or None if no zero mode leads to one."""
        try:
            for direction in self._directions():
                for side in (1, -1):
                    sign, u = self._leading_trend(side * direction)
                    if sign < 0 and self.problem.can_reach(self.at.u, u):
                        return u
                    if sign == 0 and self._relaxes:  # a random zero mode is flat only if all are
                        return None
        except BreakdownError:  # GMRES has stalled
            return None
        return None
