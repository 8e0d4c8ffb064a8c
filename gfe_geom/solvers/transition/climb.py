"""From an image near a pass to the saddle of index one.

Newton's method alone goes to whatever critical point is near, and fails on a flat pass, where the
least error across the path swamps the curvature along it. So the energy is minimised across the
unstable mode, and only then maximised along it. This is hybrid eigenvector following. Newton's
method finishes, and the index is counted at its result. Where that has a zero mode, the energy
itself is probed along it.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.eigen.driver import eigenpairs, is_small
from gfe_geom.solvers.eigen.lobpcg import Tolerance
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.minimisation.zero_modes import ZeroModes
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.probe import LARGE
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.progress import Iteration
from gfe_geom.solvers.transition.hyperplane import ROUNDED_STIFFNESS, Hyperplane
from gfe_geom.solvers.transition.landscape import Landscape, PathImage

_MODES = 2  # the unstable one, and the next, whose sign decides the index
_BLOCK = _MODES + 3  # spare vectors speed up LOBPCG
_TOLERANCE = Tolerance(1e-4)  # the modes only give directions, and the signs of their curvatures
_MOST_EIGEN_ITERATIONS = 300
_LEAST_OVERLAP = 0.3  # the cosine with the path from which a mode counts as along it

_MOST_STRIDES = 40  # enough to bisect a stride down to `_HANDOVER`
_MOST_RELAXATIONS = 30
_MOST_NEWTON_STEPS = 20
_MOST_LINEAR_STEPS = 80  # towards a degenerate saddle, where each gains only a fixed factor
_LINEAR = 0.5  # there, a step leaves less than 1 / e of the gradient
_SOFT = 1e-3  # of the curvature along the path: a mode that is softer may be a zero mode
_RELAXED = 0.1  # the force and the step across the mode, as shares of those along it
# In units of the spacing of the images:
_HANDOVER = 1e-4  # the stride from which Newton's method takes over
_FARTHEST_CLIMB = 2.5  # a pass that lies farther along is not the one that the string crosses
_FARTHEST_SLIDE = 0.9  # after so long a way across the path, the string has to follow first


class LostError(Exception):
    """No saddle was found where the string has a pass. The message is a clause that says why."""


class _Modes(NamedTuple):
    """The lowest eigenpairs of the Hessian in the metric, with the error of each eigenvalue."""

    values: Array
    steps: list[Array]
    margins: Array
    converged: bool

    @property
    def may_have_zero(self) -> bool:
        """Whether the mode above the lowest may be a zero mode."""
        return bool((self.values[1:] <= self.margins[1:] + _SOFT * abs(self.values[0])).any())


def _falls_steadily(history: tuple[Iteration, ...]) -> bool:
    """Tell whether each step in the second half of Newton's `history` has lowered the gradient."""
    norms = [each.residual for each in history[_MOST_NEWTON_STEPS // 2 :]]
    return len(norms) > 1 and all(after < _LINEAR * before for before, after in pairwise(norms))


class Climb:
    """The search for the saddle near an `image`, where the path has the unit `tangent`.

    `reach` is the spacing of the images there.
    """

    def __init__(
        self, landscape: Landscape, image: PathImage, tangent: Array, reach: float
    ) -> None:
        self.landscape = landscape
        self.image = replace(image, trust=1.0)
        self.reach = reach
        self._direction = tangent
        self._curvature = 0.0  # along the direction, if that is a mode of negative curvature
        self._origin = image
        self._tangent = tangent
        self._longest_stride = reach / 2
        self._last_stride = 0.0
        self._degenerate_energy = math.inf  # of the last point that was left along a zero mode

    @property
    def _slope(self) -> float:
        return self.landscape.slope(self.image, self._direction)

    def _plane(self) -> Hyperplane:
        # The spring holds the modes of symmetries, which a slope makes slightly unstable.
        spring = abs(self._slope) / self.reach
        return Hyperplane(self.landscape, self.image, self._direction, self.reach, spring)

    def _move_to(self, image: PathImage) -> None:
        unknowns = self.landscape.unknowns
        direction = unknowns.transport(self.image.u, self._direction, image.u) * unknowns.free
        self._direction = self.landscape.unit(direction)
        self.image = image

    def _modes(self, plane: Hyperplane) -> _Modes:
        """Return the lowest modes at the image. They are the same on any number of ranks."""
        landscape = self.landscape
        coordinates = landscape.coordinates
        team = coordinates.team
        random = coordinates.gather(team.random(landscape.unknowns.free))
        start = None
        if team.is_shared or not is_small(coordinates.size, _MODES):
            # Further random vectors, which like the first do not depend on the ranks.
            scrambled = [np.sin(1e3 * k * random) for k in range(1, _BLOCK)]
            start = np.array([coordinates.vector(self._direction), *scrambled])
        values, vectors, converged = eigenpairs(
            plane.eigenproblem,
            _MODES,
            "lowest",
            tolerance=_TOLERANCE,
            max_iterations=_MOST_EIGEN_ITERATIONS,
            start=start,
        )
        signs = np.where(team.sum(vectors @ random) < 0, -1.0, 1.0)
        steps = [coordinates.steps(x) for x in signs[:, None] * vectors]
        diagonals = [landscape.unknowns.dot(x, plane.at.stiffness * x) for x in steps]
        margins = ROUNDED_STIFFNESS * landscape.scaling.noise * np.array(diagonals)
        # Off a critical point, the curvature of a symmetry's orbit turns force into stiffness.
        margins += 2 * landscape.force(self.image.gradient) / self.reach
        return _Modes(values * plane.unit, steps, margins, converged)

    def _follow(self, modes: _Modes) -> Array | None:
        """Turn the direction to the unstable mode along it. Return any other unstable mode."""
        cosines = np.array([self.landscape.inner(self._direction, x) for x in modes.steps])
        overlaps = np.abs(cosines) * (modes.values < 0)
        along = int(overlaps.argmax())
        others = modes.values < -modes.margins
        self._curvature = 0.0
        if overlaps[along] > _LEAST_OVERLAP:
            self._direction = math.copysign(1, cosines[along]) * modes.steps[along]
            self._curvature = -modes.values[along]
            others[along] = False
        return modes.steps[int(others.argmax())] if others.any() else None

    def _displacement(self) -> tuple[float, float]:
        """Return how far the image has moved along the path, and across it."""
        move = self.landscape.chord(self._origin, self.image)
        along = self.landscape.inner(move, self._tangent)
        return abs(along), self.landscape.length(move - along * self._tangent)

    @property
    def _has_slid(self) -> bool:
        return self._displacement()[1] > _FARTHEST_SLIDE * self.reach

    def _relax(self) -> None:
        """Descend across the direction, until that is settled far better than the place along it.

        The force that remains must not spoil the curvature. Nor may a long way remain along a soft
        mode, which Newton's method would as soon go up as down.
        """
        landscape = self.landscape
        previous = math.inf
        for _ in range(_MOST_RELAXATIONS):
            slope = self._slope
            along = slope * landscape.weights * self._direction
            across = landscape.force(self.image.gradient - along)
            plane = self._plane()
            step = plane.step()
            is_flat = step.gain <= landscape.rounding
            stride = max(abs(self._stride()), _HANDOVER * self.reach)
            is_near = landscape.length(step.move) <= _RELAXED * stride * step.trust
            is_weak = across <= _RELAXED * max(abs(slope), self._curvature * self.reach)
            is_stuck = is_flat and not across < previous / 2
            if (is_weak and (is_near or is_flat)) or is_stuck or self._has_slid:
                return
            previous = across
            self._move_to(plane.descend(step))

    def _stride(self) -> float:
        """Return the next step uphill along the direction: Newton's, unless that is too long."""
        slope = self._slope
        length = abs(slope) / self._curvature if self._curvature else math.inf
        return math.copysign(min(length, self._longest_stride), slope)

    def _ascend(self, stride: float) -> None:
        landscape = self.landscape
        end = landscape.unknowns.exp(self.image.u, 2 * stride * self._direction)
        try:
            image = landscape.image_between(self.image.u, end, 0.5)
        except REJECTED:
            self._longest_stride = abs(stride) / 4
            return
        self._last_stride = stride
        self._move_to(replace(image, trust=self.image.trust))

    def _newton(self, u: Point, most_steps: int) -> Point:
        landscape = self.landscape
        newton = Newton(landscape.problem, landscape.new_solver(), landscape.tol, most_steps)
        return newton.run(u).point

    def _converge(self) -> bool:
        """Move to the critical point by Newton's method, or past a degenerate one. Tell which."""
        landscape = self.landscape
        try:
            try:
                u = self._newton(self.image.u, _MOST_NEWTON_STEPS)
            except ConvergenceError as slow:
                if not _falls_steadily(slow.history):
                    raise
                self._move_to(landscape.image(slow.u))
                if self._leave_along_zero_mode():
                    return False
                u = self._newton(slow.u, _MOST_LINEAR_STEPS)
        except ConvergenceError as error:
            raise LostError(str(error).partition(". ")[0]) from None
        self._move_to(landscape.image(u))
        return True

    def _leave_along_zero_mode(self) -> bool:
        """Move downhill if the energy falls along a zero mode across the path. Tell whether so."""
        landscape = self.landscape
        image = self.image
        linear = landscape.new_solver()
        linear.direct |= landscape.unknowns.count < LARGE and linear.factors_fit
        system = image.system if linear.direct else landscape.problem.linearise(image.u, True)
        at = Linearisation(landscape.unknowns, linear, image.u, system)
        error = at.scaling.error(at.step, landscape.units)
        zero_modes = ZeroModes(landscape.problem, at, landscape.units, error, self._direction)
        lower = zero_modes.point_below()
        if lower is None:
            return False
        if image.energy > self._degenerate_energy - landscape.rounding:
            warn(
                "The barrier may be too high: the energy falls along a zero mode of the saddle, "
                "but no lower saddle was found there. Try a guess that passes beside this saddle."
            )
            return False
        self._degenerate_energy = image.energy
        self._move_to(landscape.image(lower))
        return True

    def _saddle(self, modes: _Modes) -> PathImage:
        """Return the critical image as a saddle, given that no mode across the path is unstable."""
        if not modes.converged:
            raise BreakdownError("the eigenvalues that decide the saddle's index do not converge")
        if modes.values[0] > modes.margins[0]:
            raise LostError("the search for a saddle ended in a minimum")
        # On a plateau, rounding hides the curvature along the path, which counts even so.
        index = max(int(np.sum(modes.values < -modes.margins)), 1)
        return replace(self.image, kind="saddle", unstable=self._direction, index=index)

    def _advance(self) -> bool:
        """Take one stride uphill, or finish if the pass is near. Tell whether it is reached."""
        if self._slope * self._last_stride < 0:  # the pass lies within the last stride
            self._longest_stride = abs(self._last_stride) / 2
        stride = self._stride()
        is_flat = abs(stride * self._slope) <= self.landscape.rounding
        if is_flat or abs(stride) <= _HANDOVER * self.reach:
            return self._converge()
        self._ascend(stride)
        return False

    def run(self) -> PathImage:
        """Return the saddle, or else a regular image that lies lower and well beside the path.

        Raises a `LostError` if there is neither.
        """
        is_critical = False
        for count in range(_MOST_STRIDES):
            modes = self._modes(self._plane())
            downhill = self._follow(modes)
            if downhill is not None:
                plane = self._plane()
                self._move_to(plane.descend(plane.step(None, downhill), downhill))
                is_critical = False
            elif is_critical:
                saddle = self._saddle(modes)
                if not (modes.may_have_zero and self._leave_along_zero_mode()):
                    return saddle
                is_critical = False
            elif count:
                is_critical = self._advance()
            if not is_critical:
                self._relax()
            if self._displacement()[0] > _FARTHEST_CLIMB * self.reach:
                raise LostError("the energy keeps rising beyond the highest image")
            if self._has_slid:
                return self.image
        raise LostError("the search for a saddle does not converge")
