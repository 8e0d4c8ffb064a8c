"""An energy on Mⁿ, with the metric in which paths are measured, and the images of a path."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.corrections import LONGEST_CORRECTION, NEGLIGIBLE_TURN, relax
from gfe_geom.solvers.eigen.coordinates import ScaledCoordinates
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.solvers.minimisation.iterates import ENERGY_ROUNDING, energy_scale, measured_rounding
from gfe_geom.solvers.minimisation.minimum import find_minimum
from gfe_geom.solvers.problem import LinearSystem, Point, Problem
from gfe_geom.solvers.progress import progress_bar
from gfe_geom.solvers.scaling import Scaling

Kind = Literal["regular", "minimum", "saddle"]

MOST_ITERATIONS = 500  # of a minimisation, as by default in `minimize`
_IDLE = 1e-3  # a component whose moves, weighted by its stiffness, are this small takes no part
_NONLINEAR = 1e-6  # a smaller relative change of a node's stiffness may be a rounding error
_LOCALISED = 4  # a change counts as local from this ratio of the body to where it takes place


@dataclass(frozen=True, eq=False)
class PathImage:
    """A state on a path, with its energy, gradient and Hessian.

    Attributes
    ----------
    kind : {"regular", "minimum", "saddle"}
        A critical point is *pinned*: the string does not move it.
    trust : float
        The radius of its trust region, as a share of the longest step that is allowed.
    damping : float
        The multiple of the metric by which that region shifted the Hessian in the last step.
    unstable : array, ``(n, dim)``, optional
        Of a saddle, the mode of negative curvature.
    index : int
        Of a saddle, the number of such modes.
    """

    u: Point
    system: LinearSystem
    kind: Kind = "regular"
    trust: float = 1.0
    damping: float = 0.0
    unstable: Array | None = None
    index: int = 0

    @property
    def energy(self) -> float:
        return self.system.energy

    @property
    def gradient(self) -> Array:
        return self.system.residual

    @property
    def is_pinned(self) -> bool:
        return self.kind != "regular"


class Landscape:
    """The energy of `problem`, with a lumped L² metric that has no unit.

    The length of a step is the root mean square over the domain of the nodal moves, each in the
    `Scaling` unit of its factor.

    Parameters
    ----------
    volumes : array, ``(n, dim)``
        The diagonal of a mass matrix. It is positive, and equal within each piece of a node.
    linear_solver : str
        As for `LinearSolver`.
    tol : float
        The tolerance of critical points.

    Attributes
    ----------
    shares : array, ``(n, dim)``
        The weight of each node in the mean: its share of the volume, unless some nodes snap.
    rest_stiffness : array, ``(n, dim)``
        Of the nodes that `weight_snapping_nodes` has found, the greatest stiffness. Otherwise zero.
    weights : array, ``(n, dim)``
        The diagonal of the metric. `measure` sets it, and the next four.
    units : array, ``(dim,)``
        The unit of length of each unknown.
    coordinates : ScaledCoordinates
        Those in which the metric is Euclidean.
    scaling : Scaling
    rounding : float
        A difference of energies that rounding may cause.
    splits_components : bool
        Whether `measure` gives each component of a flat factor a unit of its own. If they differ
        greatly in size, a common unit makes a hairpin of a gentle bend.
    """

    def __init__(self, problem: Problem, volumes: Array, linear_solver: str, tol: float) -> None:
        self.problem = problem
        self.unknowns = unknowns = problem.unknowns
        self.tol = tol
        self.splits_components = False
        self._choice = linear_solver
        self.linear = self.new_solver()
        self.shares = volumes / np.array([unknowns.sum(column) for column in volumes.T])
        self.rest_stiffness = np.zeros(volumes.shape)

    def new_solver(self) -> LinearSolver:
        """Return a linear solver that has not yet adapted to any matrix."""
        return LinearSolver(self.unknowns, self._choice)

    def measure(self, image: PathImage, points: list[Point]) -> None:
        """Fit the metric to the path through `points`, and sample the rounding at `image`.

        The unit of a flat factor is at least the distance that it covers along the path, and the
        distance by which the force at `image` would move one node.
        """
        unknowns = self.unknowns
        scaling = Scaling.of_matrix(unknowns, image.u, image.system.jacobian.sparse)
        self.scaling = scaling
        steps = list(map(unknowns.log, points, points[1:]))
        moves = [scaling.sizes(step) for step in steps]
        response = scaling.sizes(image.gradient / scaling.stiffness)
        self.units = scaling.units(np.sum(moves, axis=0), response)
        units = self._component_units(image, steps) if self.splits_components else self.units
        self.weights = self.shares / units**2
        self.coordinates = ScaledCoordinates(unknowns.free, self.weights, unknowns.team)
        at = Linearisation(unknowns, self.linear, image.u, image.system, inverse=np.asarray)
        bound = ENERGY_ROUNDING * scaling.noise * energy_scale(at, self.units)
        self.rounding = measured_rounding(self.problem, at, bound)

    def weight_snapping_nodes(self, images: list[PathImage]) -> None:
        """Give half of the `shares` to the nodes whose stiffness changes along `images`, if few do.

        Such nodes snap by themselves, and the rest of the body follows. In L², the snap has next to
        no length, so that an image can dodge it by a slight move of the rest. The metric changes
        with the next `measure`, and only once.
        """
        unknowns = self.unknowns
        if unknowns.any(self.rest_stiffness):
            return
        traces = np.array([self._traces(image) for image in images])
        changes = np.ptp(traces, axis=0)
        changes[changes < _NONLINEAR * np.abs(traces).max(axis=0)] = 0
        for piece in unknowns.pieces:
            own = changes[:, piece.start] * unknowns.free[:, piece].any(axis=1)
            parts = own / (unknowns.sum(own) or 1.0)
            if unknowns.sum(parts**2 / self.shares[:, piece.start]) > _LOCALISED:
                self.shares[:, piece] = (self.shares[:, piece] + parts[:, None]) / 2
                self.rest_stiffness[:, piece] = traces[:, :, piece].max(axis=0) * (own > 0)[:, None]

    def _traces(self, image: PathImage) -> Array:
        """Return the Hessian's trace on each piece of a node, ``(n, dim)``. No frame changes it."""
        traces = np.array(image.system.jacobian.sparse.diagonal())
        for piece in self.unknowns.pieces:
            traces[:, piece] = traces[:, piece].sum(axis=1, keepdims=True)
        return traces

    def lost_stiffness(self, image: PathImage) -> Array:
        """Return what snapping nodes lack of their `rest_stiffness` at `image`, ``(n, dim)``."""
        snaps = self.rest_stiffness > 0
        if not snaps.any():
            return np.zeros(snaps.shape)
        return np.maximum(self.rest_stiffness - self._traces(image), 0) * snaps

    def adopt_snapping_nodes(self, other: "Landscape") -> None:
        """Weight the nodes as an `other` landscape on the same unknowns does."""
        self.shares = other.shares.copy()
        self.rest_stiffness = other.rest_stiffness.copy()

    def _component_units(self, image: PathImage, steps: list[Array]) -> Array:
        """Return `units`, with the distance that each flat component covers in these `steps`."""
        largest = self.unknowns.max
        covered = np.sum([[largest(column) for column in np.abs(step).T] for step in steps], axis=0)
        diagonal = np.abs(image.system.jacobian.sparse.diagonal())
        parts = covered * np.sqrt([largest(column) for column in diagonal.T])
        return np.where(~self.scaling.curved & (parts > _IDLE * parts.max()), covered, self.units)

    def image(self, u: Point, kind: Kind = "regular") -> PathImage:
        """Assemble the image at `u`. Raises one of `exceptions.REJECTED` where there is none."""
        return PathImage(u, self.problem.linearise(u, self.linear.needs_surrogate), kind)

    def image_between(self, a: Point, b: Point, share: float) -> PathImage:
        """Return the image a `share` of the way from `a` to `b`, without spurious stress."""
        step = self.unknowns.log(a, b)
        u = self.unknowns.exp(a, share * step)
        return self.image(self.unstressed(u, min(share, 1 - share) * step))

    def unstressed(self, u: Point, step: Array) -> Point:
        """Return the end `u` of a `step` without the spurious stress of a slender body.

        In any other body, `relax` may go far. The result is then the very object `u`.
        """
        turn = self.scaling.turn(step)
        relaxed = relax(self.problem, self.linear, u, turn) if turn > NEGLIGIBLE_TURN else u
        if relaxed is u:
            return u
        moved = self.length(self.unknowns.log(u, relaxed))
        return relaxed if moved <= LONGEST_CORRECTION * self.length(step) else u

    def minimum_below(self, u: Point) -> PathImage:
        """Return the local minimum to which `u` descends, or raise a `ConvergenceError`."""
        with progress_bar("minimize", False) as bar:
            solution = find_minimum(
                self.problem, u, self.new_solver(), self.tol, MOST_ITERATIONS, None, bar
            )
        return self.image(solution.point, "minimum")

    def inner(self, a: Array, b: Array) -> float:
        """Return the inner product of two steps ``(n, dim)``."""
        return self.unknowns.dot(a, self.weights * b)

    def length(self, step: Array) -> float:
        """Return the norm of a step ``(n, dim)``."""
        return math.sqrt(self.inner(step, step))

    def unit(self, step: Array) -> Array:
        """Return `step` divided by its length. A zero step stays zero."""
        return step / (self.length(step) or 1.0)

    def force(self, gradient: Array) -> float:
        """Return the norm of a gradient ``(n, dim)``: the steepest slope of the energy."""
        return self.unknowns.norm(gradient / np.sqrt(self.weights))

    def chord(self, a: PathImage, b: PathImage) -> Array:
        """Return the step ``(n, dim)`` from `a` to `b`, on the free unknowns."""
        return self.unknowns.log(a.u, b.u) * self.unknowns.free

    def distance(self, a: PathImage, b: PathImage) -> float:
        """Return the length of the `chord`."""
        return self.length(self.chord(a, b))

    def separation(self, a: Point, b: Point) -> float:
        """Return the distance of two points, which is infinite if no shortest way is unique."""
        try:
            # The maximised values of a point are only a guess, so they must not count.
            return self.length(self.unknowns.log(a, b) * self.unknowns.free)
        except REJECTED:
            return math.inf

    def tangent(self, before: PathImage, image: PathImage, after: PathImage) -> Array:
        """Return the unit step ``(n, dim)`` at `image` that lies midway between its two chords."""
        ahead = self.unit(self.chord(image, after))
        behind = self.unit(self.chord(image, before))
        return self.unit(ahead - behind)

    def slope(self, image: PathImage, direction: Array) -> float:
        """Return the derivative of the energy at `image` along the step `direction`."""
        return self.unknowns.dot(image.gradient, direction)
