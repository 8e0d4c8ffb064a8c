"""What an interpolation rule supplies.

Points come in G groups of L lanes, and arrays have the shape ``(G, ..., L)``. The domain has d
dimensions, a cell m nodes, the manifold n dimensions and its packed points A components.

Round each point a rule uses a *chart* with r coordinates s of its own choice. The value and
gradient of the field then have the coordinates y = (s, S₁ … S_d), where Sₖ is the change of ∂ₖs.
Derivatives in the nodal values split into those of y, and those of the chart.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.exceptions import PointError
from gfe_geom.geometry.base import Geometry, Tangents
from gfe_geom.runtime.aliases import Array

SINGULAR = 1e-8  # the least eigenvalue of the local system that counts as positive
NO_MINIMUM = "their weighted distance has no isolated minimum"


class Need(IntEnum):
    """How much of a `Jet` is asked for."""

    VALUE = 0
    GRADIENT = 1
    TESTS = 2


class Shapes(NamedTuple):
    """Scalar shape functions at the points of B blocks of cells, with Q = G / B points a cell.

    Group g is point ``g % Q`` of block ``g // Q``.
    """

    nodes: Array  # (B, m, L)
    values: Array  # (Q, m, L)
    gradients: Array  # (G, m, d, L)

    def both(self) -> Array:
        """φ, then its gradient, ``(G, m, 1 + d, L)``."""
        values = np.tile(self.values, (len(self.nodes), 1, 1))
        return np.concatenate([values[:, :, None], self.gradients], axis=2)

    def group_nodes(self) -> Array:
        """The nodes of each point, ``(G, m, L)``."""
        return np.repeat(self.nodes, len(self.values), axis=0)


class NodalSecond(NamedTuple):
    """The parts of flux · ∂²y/∂v² that hold the nodal steps t themselves."""

    mixed: Array | None  # in y and t: (G, 1 + d, r, m, n, L)
    nodal: Array  # in t twice: (G, m, n, n, L)


class Jet(ABC):
    """A field at a batch of points, and its derivatives in the nodal values.

    Attributes
    ----------
    rank : int
        r.
    field : array, ``(G, 1 + d, A, L)``
        The value, then the gradient.
    frame : array, ``(G, r, A, L)``
        The derivative of the chart.
    bend : array, ``(G, d, r, A, L)``, or None for zero
        The derivative in s of the gradient.
    tests : array, ``(G, 1 + d, r, m, n, L)``
        ∂y/∂v: the test functions of the nodal frames, in the chart.
    slopes : array, ``(G, d, r, L)``
        ∂ₖs. Only needed with `space_form`.
    space_form : (float, float) or None
        (c, κ) if the metric in the chart is c (I + κ s sᵀ) to second order.
    """

    rank: int
    field: Array
    frame: Array
    bend: Array | None
    tests: Array
    slopes: Array
    space_form: tuple[float, float] | None = None

    @abstractmethod
    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        """Add flux · ∂²field/∂y² to `hessian`, ``(G, 1 + d, r, 1 + d, r, L)``."""

    @abstractmethod
    def add_second(self, flux: Array, hessian: Array) -> NodalSecond | None:
        """Split flux · ∂²y/∂v², for a flux ``(G, 1 + d, r, L)``: add its part in y to `hessian`."""

    @abstractmethod
    def conditioning(self) -> Array:
        """The least singular value of the local linear system, ``(G, L)``; 1 for constant data."""

    def cell_forces(self, flux: Array) -> Array | None:
        """Σ testsᵀ flux over each cell's points, ``(B, m, n, L)``, if that needs no `tests`."""
        return None

    def push(self, y: Array) -> Array:
        """The change of `field` for a change of y, ``(G, 1 + d, r, L)``."""
        change = np.einsum("gkrl,grAl->gkAl", y, self.frame)
        if self.bend is not None:
            change[:, 1:] += np.einsum("grl,gkrAl->gkAl", y[:, 0], self.bend)
        return change


class Rule(ABC):
    """An interpolation rule on one geometry.

    Attributes
    ----------
    path : str
        ``"compiled"`` or ``"generic"``.
    batch : int
        A good number of points to evaluate at once.
    """

    path = "compiled"
    batch = 4096

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    def __call__(self, nodal: Any, shapes: Shapes, need: Need) -> Jet:
        """Interpolate the `Tangents` of all nodes. A `PointError` has the index g · L + l."""
        _, m, lanes = shapes.nodes.shape
        try:
            nodal.check_cells(np.ascontiguousarray(shapes.nodes.mT).reshape(-1, m))
        except PointError as error:
            block, lane = divmod(error.index, lanes)
            error.index = block * len(shapes.values) * lanes + lane
            raise
        return self.interpolate(nodal, shapes, need)

    @abstractmethod
    def interpolate(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        """Like a call, for cells that have been checked."""


def to_points(array: Array) -> Array:
    """``(G, ..., L)`` to ``(G · L, ...)``."""
    return np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])


def to_lanes(array: Array, lanes: int) -> Array:
    """``(G · L, ...)`` to ``(G, ..., L)``."""
    return np.ascontiguousarray(np.moveaxis(array.reshape(-1, lanes, *array.shape[1:]), 1, -1))


def add_first_column(hessian: Array, column: Array) -> None:
    """Add a symmetric matrix in y that is zero but for its blocks with s, ``(N, 1 + d, r, r)``."""
    column = to_lanes(column, hessian.shape[-1])
    hessian[:, :, :, 0] += column
    hessian[:, 0, :, 1:] += column[:, 1:].transpose(0, 3, 1, 2, 4)


def refuse(bad: Array, reason: str) -> None:
    """Raise for the first point that is `bad`."""
    if bad.any():
        raise PointError(bad.ravel().argmax(), reason)
