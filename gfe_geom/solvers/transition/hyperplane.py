"""A trust-region step of one image, within a hyperplane across the path."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.corrections import is_usable, second_order_correction
from gfe_geom.solvers.eigen.driver import EigenProblem
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.scaling import nodal_stiffness
from gfe_geom.solvers.transition.landscape import Landscape, PathImage
from gfe_geom.solvers.transition.trust_region import ModelStep, model_step

# Times the `Scales.noise` and the diagonal of the Hessian: a stiffness that rounding may cause.
ROUNDED_STIFFNESS = 100

_RTOL = 0.01  # of a step. Each sweep moves the neighbours by more.
_LONGEST_TURN = 1.0  # radians; beyond that, a quadratic model of a curved factor says little
# Shares of the gain that the model promises. A step is accepted from the first on, and from the
# second on it needs no correction and widens the trust region.
_POOR_GAIN = 0.1
_GOOD_GAIN = 0.6
_SAFETY = 0.8  # of the length that would just do, since a shorter step has another direction
_SHRINK = 3  # of the trust region, after a step has failed
_LEAST_TRUST = 1e-7  # a smooth energy agrees with its model long before
_BIAS = 1e-3  # of the force of a negative mode at the edge of the trust region


class Step(NamedTuple):
    """A step `move`, ``(n, dim)``, and the fall `gain` of the energy that it promises.

    `damping` and `trust` say how it was limited, as in `PathImage`.
    """

    move: Array
    gain: float
    damping: float
    trust: float

    @property
    def potential(self) -> float:
        """An estimate of the `gain` in a trust region of full size."""
        return self.gain / self.trust if self.damping else self.gain


class Hyperplane:
    """The energy round an `image`, on the steps that are orthogonal to the unit step `normal`.

    A spring adds ½ `spring` · |step - `anchor`|² to it.

    Parameters
    ----------
    normal : array, ``(n, dim)``, or None
        With None, all steps are allowed.
    reach : float
        The length of the longest step.
    anchor : array, ``(n, dim)``, optional
        By default zero, so that the spring only shortens steps.

    Attributes
    ----------
    unit : float
        The energy by which the matrices of `eigenproblem` are divided, to be of order one.
    """

    def __init__(
        self,
        landscape: Landscape,
        image: PathImage,
        normal: Array | None,
        reach: float,
        spring: float,
        anchor: Array | None = None,
    ) -> None:
        self.landscape = landscape
        self.image = image
        self.normal = np.zeros(image.gradient.shape) if normal is None else normal
        self._is_whole = normal is None
        self.reach = reach
        self._spring = spring
        self._pull = spring * landscape.weights * (0.0 if anchor is None else anchor)
        self.at = at = self._damped_linearisation()
        coordinates = landscape.coordinates
        self.unit = landscape.unknowns.max(coordinates.gather(at.stiffness / landscape.weights))
        self._hessian = coordinates.operator(image.system.jacobian, self.unit)
        self._inverse = coordinates.inverse(at.inverse, self.unit)
        rounded = ROUNDED_STIFFNESS * landscape.scaling.noise * at.stiffness / landscape.weights
        self._diagonal = (spring + coordinates.gather(rounded)) / self.unit
        self._normal = coordinates.vector(self.normal)
        self._response = self._inverse(self._normal[None])[0]

    def _damped_linearisation(self) -> Linearisation:
        """Return the linearisation with the spring and the last damping, for its inverse."""
        landscape = self.landscape
        system = self.image.system
        matrix = system.jacobian.sparse
        matrix = matrix.with_data(matrix.data.copy())
        springs = (self._spring + self.image.damping) * landscape.weights
        # Else a snapping node would need a shift of all others, which spoils the preconditioner.
        springs += landscape.lost_stiffness(self.image)
        matrix.add_diagonal(springs * landscape.unknowns.free)
        return Linearisation(
            landscape.unknowns,
            landscape.linear,
            self.image.u,
            system._replace(jacobian=system.jacobian._replace(sparse=matrix)),
            stiffness=nodal_stiffness(landscape.unknowns, matrix),
            definite=True,
        )

    @property
    def eigenproblem(self) -> EigenProblem:
        """The problem of the Hessian's eigenvalues in the metric, without plane or spring."""
        return EigenProblem(self.landscape.coordinates, self._hessian, self._inverse)

    def _projected(self, block: Array, along: Array) -> Array:
        """Project the rows of `block` on the plane, along the vector `along`."""
        if self._is_whole:
            return block
        team = self.landscape.unknowns.team
        shares = team.sum(block @ self._normal) / team.sum(float(along @ self._normal))
        return block - np.outer(shares, along)

    def _preconditioned(self, block: Array) -> Array:
        """Apply the inverse of the preconditioner's restriction to the plane."""
        solutions = self._inverse(self._projected(block, self._normal))
        return self._projected(self._projected(solutions, self._response), self._normal)

    def _restricted(self, block: Array) -> Array:
        """Apply the restriction of the Hessian, with the spring, to the plane."""
        return self._projected(self._hessian(block) + self._diagonal * block, self._normal)

    def _model_step(self, radius: float, downhill: Array | None) -> ModelStep:
        coordinates = self.landscape.coordinates
        force = coordinates.gather(self.image.gradient - self._pull) / coordinates.roots
        gradient = self._projected(force[None] / self.unit, self._normal)[0]
        start = np.empty((0, coordinates.size))
        if downhill is not None:
            # On a ridge the gradient has no part along this mode, so a small one is added.
            start = self._projected(coordinates.vector(downhill)[None], self._normal)
            curvature = coordinates.team.sum(float(start[0] @ self._restricted(start)[0]))
            gradient = gradient - _BIAS * abs(curvature) * radius * start[0]
        return model_step(
            self._restricted,
            self._preconditioned,
            gradient,
            radius,
            rtol=_RTOL,
            start=start,
            team=coordinates.team,
        )

    def step(self, trust: float | None = None, downhill: Array | None = None) -> Step:
        """Return the step to the model's minimum in a trust region, by default the image's.

        `downhill` is a unit step ``(n, dim)`` of negative curvature, to be followed forwards unless
        the gradient says otherwise.
        """
        landscape = self.landscape
        trust = self.image.trust if trust is None else trust
        if landscape.unknowns.count == 1 and not self._is_whole:
            return Step(np.zeros(self.normal.shape), 0.0, 0.0, trust)
        while True:
            x, gain, damping = self._model_step(trust * self.reach, downhill)
            move = landscape.coordinates.steps(x)
            excess = landscape.scaling.turn(move) / _LONGEST_TURN
            if not excess > 1:
                excess = 1 / landscape.problem.reach(self.image.u, move)
            if not excess > 1:
                return Step(move, gain * self.unit, damping * self.unit, trust)
            trust = _SAFETY / excess * landscape.length(move) / self.reach

    def _gain(self, u: Point, energy: float, multiplier: float) -> float:
        """Return the fall of the Lagrangian from the image to `u`, which may lie off the plane."""
        landscape = self.landscape
        move = landscape.unknowns.log(self.image.u, u)
        spring = self._spring * landscape.inner(move, move) / 2
        spring -= landscape.unknowns.dot(self._pull, move)
        return self.image.energy - energy - spring + multiplier * landscape.inner(self.normal, move)

    def _corrected(
        self, u: Point, step: Step, multiplier: float, gain: float
    ) -> tuple[Point, float]:
        """Return the best of the end `u` of a step and its `corrections`, with the gain there."""
        landscape = self.landscape
        problem = landscape.problem
        best = u, gain

        def consider(candidate: Point) -> tuple[Point, float]:
            gain = self._gain(candidate, problem.energy(candidate), multiplier)
            is_better = gain > best[1] and problem.can_reach(self.image.u, candidate)
            return (candidate, gain) if is_better else best

        with suppress(*REJECTED):
            correction = second_order_correction(problem, self.at, step.move)
            in_plane = self._projected(
                landscape.coordinates.vector(correction)[None], self._response
            )
            correction = landscape.coordinates.steps(in_plane[0])
            if is_usable(correction, step.move, self.at.scaling):
                best = consider(landscape.unknowns.exp(self.image.u, step.move + correction))
            if best[1] < _GOOD_GAIN * step.gain:
                relaxed = landscape.unstressed(best[0], step.move)
                best = best if relaxed is best[0] else consider(relaxed)
        return best

    def _try(self, step: Step) -> PathImage | None:
        """Return the image at the end of `step`, or None if it gains too little."""
        landscape = self.landscape
        image = self.image
        force = image.gradient - self._pull + image.system.jacobian @ step.move
        multiplier = landscape.unknowns.dot(force, self.normal)
        trial = landscape.image(landscape.unknowns.exp(image.u, step.move))
        u = trial.u
        gain = self._gain(u, trial.energy, multiplier)
        if gain + landscape.rounding < _GOOD_GAIN * step.gain:
            u, gain = self._corrected(u, step, multiplier, gain)
        if gain + landscape.rounding < _POOR_GAIN * step.gain:
            return None
        is_good = gain + landscape.rounding >= _GOOD_GAIN * step.gain
        trust = min(2 * step.trust, 1.0) if is_good else step.trust
        trial = trial if u is trial.u else landscape.image(u)
        return replace(trial, trust=trust, damping=step.damping / 2)

    def descend(self, step: Step, downhill: Array | None = None) -> PathImage:
        """Take `step`, or else shorter ones until one lowers the energy, and return the new image.

        Raises a `BreakdownError` if none does.
        """
        failure = ""
        while step.trust >= _LEAST_TRUST:
            try:
                image = self._try(step)
            except REJECTED as error:
                image = None
                failure = f". A trial step failed. {error}"
            if image is not None:
                return image
            taken = self.landscape.length(step.move) / self.reach
            step = self.step(min(step.trust, taken) / _SHRINK, downhill)
        raise BreakdownError(f"no step across the path lowers the energy{failure}")
