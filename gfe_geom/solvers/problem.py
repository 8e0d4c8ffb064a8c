"""The protocols through which a solver sees its problem.

A *point* is a point of Mⁿ. Solvers never look inside one, and only pass it on. A *step*, of shape
``(n, dim)``, is a tangent vector of Mⁿ, given at each node in an orthonormal frame. Residuals are
given in the same frames. The problem chooses each frame so that some of its vectors span the
directions in which the node is free, and so constraints are a mask on steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gfe_geom.linear.operator import Operator
from gfe_geom.linear.vectors import Vectors
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn

Point: TypeAlias = Any


class Scales(NamedTuple):
    """The natural sizes of the values at a point, from which `Scaling` derives its units.

    Attributes
    ----------
    lengths : array, ``(dim,)``
        On a curved factor, the distance over which curvature is felt: a radian on the unit sphere.
        On a flat factor, the spread of the nodal values.
    magnitudes : array, ``(dim,)``
        The size of the values, to which their rounding errors are relative.
    curved : mask, ``(dim,)``
        Which unknowns of a node belong to a curved factor.
    noise : float
        The relative error with which a residual is evaluated. It exceeds the machine's precision
        where a geometry takes derivatives by differences.
    """

    lengths: Array
    magnitudes: Array
    curved: Array
    noise: float


class Unknowns(Vectors, ABC):
    """The manifold Mⁿ with its constraints.

    `exp` and `log` raise one of `exceptions.REJECTED` where they are not defined.

    Attributes
    ----------
    has_cut_locus : bool
        Whether M may have one, so that a long step can pass through a state that is ill posed.
    """

    has_cut_locus = True

    @abstractmethod
    def exp(self, point: Point, steps: Array) -> Point:
        """Move each node of `point` along the geodesic whose initial velocity is its step."""

    @abstractmethod
    def log(self, point: Point, other: Point) -> Array:
        """Return the steps ``(n, dim)`` with which `exp` takes `point` to `other`."""

    @abstractmethod
    def transport(self, point: Point, steps: Array, other: Point) -> Array:
        """Transport `steps` from `point` to the nearby point `other`."""

    @abstractmethod
    def scales(self, point: Point) -> Scales:
        """Return the natural sizes of the values at `point`."""

    @abstractmethod
    def lifts(self, point: Point) -> list[Array | None]:
        """Return, for each factor, the map from steps to vectors of its ambient space.

        Frames may jump from node to node, so a smooth tangent field has rough steps. Multigrid
        works on the ambient vectors, which are smooth. A map is an array ``(n, k, A)`` of
        orthonormal rows, for a factor of dimension k in an ambient space of dimension A, or None
        if the steps are smooth as they are.
        """

    def lifted_blocks(self, point: Point) -> list[tuple[slice, Array]]:
        """Return the columns of each factor with its entry of `lifts`, which is never None here."""
        pairs = []
        for block, lift in zip(self.blocks, self.lifts(point), strict=True):
            size = block.stop - block.start
            identity = np.broadcast_to(np.eye(size), (len(self.free), size, size))
            pairs.append((block, identity if lift is None else lift))
        return pairs

    def uniform_steps(self, point: Point) -> Iterator[Array]:
        """Yield for each factor and ambient axis the steps ``(n, dim)`` of all nodes along it."""
        for block, lift in self.lifted_blocks(point):
            for along_axis in np.moveaxis(lift, -1, 0):
                steps = np.zeros(self.free.shape)
                steps[:, block] = along_axis
                yield steps

    def unrotated(self, point: Point, steps: Array) -> Array:
        """Convert `steps` to the frames in which a problem or a constraint is assembled."""
        return steps

    def restricted(self, point: Point, vector: Array) -> Array:
        """Return an assembled `vector` as a residual. This is the transpose of `unrotated`."""
        return vector * self.free

    def restricted_system(self, point: Point, whole: "LinearSystem") -> "LinearSystem":
        """Return an assembled system as a solver sees it. Its matrix may be overwritten."""
        return whole._replace(residual=self.restricted(point, whole.residual))

    def impose(self, point: Point, when: float) -> Point:
        """Return `point` with the Dirichlet values of the time or load `when`.

        Where those values do not depend on `when`, the result is the very object `point`.
        """
        return point

    def finish(self, point: Point, held: Point) -> Point:
        """Return `point` with exactly the Dirichlet values of `held`, fit to hand to the user.

        Raises one of `exceptions.REJECTED` if the result cannot be interpolated.
        """
        return point


class LinearSystem(NamedTuple):
    """A problem's energy, residual and Jacobian at one point."""

    energy: float  # without meaning for a problem that has none
    residual: Array  # (n, dim), zero on the unknowns that are not free
    jacobian: Operator


class Problem(ABC):
    """The equation F(u) = 0 on Mⁿ. Where the residual F is a gradient, there is an energy too.

    Each method raises one of `exceptions.REJECTED` at a point where the problem is not defined.
    """

    unknowns: Unknowns
    # The `Scaling` of earlier iterates, if the problem continues a solve that has begun on another.
    earlier_scaling: Any = None

    @abstractmethod
    def energy(self, point: Point) -> float:
        """Return the energy whose gradient is the residual."""

    @abstractmethod
    def residual(self, point: Point) -> Array:
        """Return F, ``(n, dim)``, with zeros on the unknowns that are not free."""

    @abstractmethod
    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        """Return the energy, F and its covariant derivative, from one assembly.

        With `surrogates`, the Jacobian also gets the scalar matrices from which multigrid builds
        its hierarchy.
        """

    def residual_parts(self, point: Point) -> list[Array]:
        """Return the residuals of the terms whose sum is F, each with its own rounding errors."""
        return [self.residual(point)]

    def residual_in_frames_of(self, base: Point, point: Point) -> Array:
        """Return F at `point`, transported to the nearby point `base`."""
        return self.unknowns.transport(point, self.residual(point), base)

    def reach(self, point: Point, steps: Array) -> float:
        """Return the share of `steps` that may be taken without passing through an obstacle."""
        return 1.0

    def can_reach(self, point: Point, other: Point) -> bool:
        """Tell whether no obstacle lies between `point` and `other`."""
        return True

    def interrupts(self, at: Any) -> bool:
        """Take note of an iterate, the `Linearisation` `at`. Return whether a solver must stop.

        It must if the problem is to change, as it does between two rounds under constraints.
        """
        return False

    def warn(self, message: str) -> None:
        """Warn about the point that a solver has accepted, which may not be the last of a solve."""
        warn(message)
