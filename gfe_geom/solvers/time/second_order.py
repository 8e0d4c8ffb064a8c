"""The protocols for an equation with inertia: d/dt ∂T/∂u̇ − ∂T/∂u + F(t, u, u̇) = 0.

The kinetic energy T is quadratic in u̇, and its mass matrix M may be singular. The terms of F with
u̇ are friction. See docs/theory.md#inertia.
"""

from abc import abstractmethod

import numpy as np

from gfe_geom.linear.operator import Operator
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.problem import LinearSystem, Point, Unknowns
from gfe_geom.solvers.time.equation import Equation, Motion, Scheme
from gfe_geom.solvers.time.pins import Pins


class Parabola:
    """The curve exp(`origin`, x + s ẋ + s² ẍ / 2) near s = 0, where it passes `point`.

    Its derivatives on curved factors are central differences over the time `lag`.

    Attributes
    ----------
    steps, slope, bend : arrays, ``(n, dim)``
        x, ẋ and ẍ, in normal coordinates about `origin`.
    curved : mask, ``(dim,)``
        The unknowns of curved factors.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        origin: Point,
        derivatives: tuple[Array, Array, Array],
        curved: Array,
        lag: float,
    ) -> None:
        self.unknowns = unknowns
        self.origin = origin
        self.steps, self.slope, self.bend = derivatives
        self.curved = curved
        self.lag = lag
        self.point = unknowns.exp(origin, self.steps)

    @cached_property
    def neighbours(self) -> tuple[Point, Point]:
        """The points at s = −`lag` and s = `lag`."""
        middle = self.steps + self.lag**2 / 2 * self.bend
        shift = self.lag * self.slope
        exp = self.unknowns.exp
        return exp(self.origin, middle - shift), exp(self.origin, middle + shift)

    @cached_property
    def _logs(self) -> list[Array]:
        return [self.unknowns.log(self.point, neighbour) for neighbour in self.neighbours]

    @cached_property
    def velocity(self) -> Array:
        """The velocity at `point`, ``(n, dim)``."""
        if not self.curved.any():
            return self.slope
        behind, ahead = self._logs
        return np.where(self.curved, (ahead - behind) / (2 * self.lag), self.slope)

    @cached_property
    def acceleration(self) -> Array:
        """The covariant acceleration at `point`, ``(n, dim)``."""
        if not self.curved.any():
            return self.bend
        behind, ahead = self._logs
        return np.where(self.curved, (ahead + behind) / self.lag**2, self.bend)


class SecondOrderEquation(Equation):
    """An `Equation` F, to which the forces of inertia of a kinetic energy are added.

    All arrays are ``(n, dim)``. Momenta and forces are zero on the unknowns that are not free.

    Attributes
    ----------
    pins : Pins or None
        Springs that `residual`, `jacobian` and `linearise` add to F. See `null_modes.py`.
    """

    pins: Pins | None = None

    @property
    @abstractmethod
    def has_potential(self) -> bool:
        """Whether F is the gradient of a `potential_energy`, and so does not depend on u̇."""

    @property
    @abstractmethod
    def has_friction(self) -> bool:
        """Whether a `linearise` has so far found F to depend on u̇."""

    @abstractmethod
    def linearise(self, at: Motion, shift: float, surrogates: bool) -> LinearSystem:
        """Return the `residual` and the `jacobian` of F, from one assembly."""

    @abstractmethod
    def potential_energy(self, time: float, point: Point) -> float:
        """Return the energy whose gradient is F, if the equation `has_potential`."""

    @abstractmethod
    def static_force(self, time: float, point: Point) -> Array:
        """Return F at rest, on all unknowns, and in the frames of `Unknowns.unrotated`."""

    @abstractmethod
    def static_work(self, time: float, point: Point, other: Point) -> float:
        """Return the integral of that from `point` to `other`: roughly, where F has no energy."""

    @abstractmethod
    def kinetic_energy(self, at: Motion) -> float:
        """Return T."""

    @abstractmethod
    def inertia(self, time: float, point: Point, surrogates: bool) -> Operator:
        """Return the mass matrix M of T. For `surrogates`, see `Problem.linearise`."""

    @abstractmethod
    def momentum(self, at: Motion) -> Array:
        """Return ∂T/∂u̇ = M u̇."""

    @abstractmethod
    def chord_momentum(self, time: float, point: Point, other: Point, duration: float) -> Array:
        """Return the momentum at `point` of the free motion that is at `other` after `duration`.

        It is −∂S/∂`point`, for an action S that is symmetric in the two points and right to second
        order. `duration` may be negative, and `time` lies halfway.
        """

    @abstractmethod
    def inertial_force(self, time: float, path: Parabola) -> Array:
        """Return d/dt ∂T/∂u̇ − ∂T/∂u, for the motion that passes along `path` at `time`."""


class SecondOrderScheme(Scheme):
    """A `Scheme` for a `SecondOrderEquation`. Its steps end on the goals."""

    equation: SecondOrderEquation

    @abstractmethod
    def forget_matrix(self) -> None:
        """Assemble a new matrix in the next step, since the pins of the equation have changed."""

    @abstractmethod
    def velocity(self, held: Array | None) -> Array:
        """Return the velocity at `time`, ``(n, dim)``, in the frames of `point`.

        The unknowns that are not free have the velocity `held`, if that is given.
        """
