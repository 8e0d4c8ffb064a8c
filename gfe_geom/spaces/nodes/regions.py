"""The region ``on=`` of a form: all cells, a subdomain, a boundary, a node set or given points.

Each region becomes a list of batches. At nodes and points the quadrature weight dx is 1, so the
integral is a sum. The arguments `size` and `padded` are explained in `batches.py`, and the letters
in shapes in `gfe_geom.spaces`.
"""

import functools
import numbers
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gfe_geom.autodiff.outer import constant
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.mesh.grid import Grid, Name
from gfe_geom.spaces.nodes import batches
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.nodes.named_nodes import named_nodes
from gfe_geom.spaces.nodes.numbering import Numbering


class Points:
    """A region of single points, as for point loads or observations. It belongs to no mesh.

    Equal coordinates compare equal.

    Attributes
    ----------
    x : array ``(d, k)``, read-only
    located : mapping
        The cached batches for each grid, which live no longer than this object or that grid.
    """

    def __init__(self, x: Array) -> None:
        # Bytes cache their hash, which a form asks for at each assembly.
        self._key = len(x), np.asarray(x, float).tobytes()
        self.x = np.frombuffer(self._key[1]).reshape(len(x), -1)
        self.located: WeakKeyDictionary[Grid, list[Batch]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the coordinates, and not the cache."""
        return Points, (self.x,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Points) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def count(self) -> int:
        """The number k of points."""
        return self.x.shape[1]

    def find(self, grid: Grid) -> tuple[Array, Array]:
        """Return for each point one cell that holds it, and its coordinates ξ ``(r, k)`` there."""
        x = grid.own_coordinates(self.x)
        if len(x) != grid.coordinates:
            raise ValueError(
                f"on={self!r} is no point of this mesh, whose points have {grid.coordinates} "
                "coordinates. Several points have the shape (d, k), with the coordinates first. "
                "For several named regions, add forms."
            )
        return grid.locator.find(x)

    def batches(self, grid: Grid, size: int) -> list[Batch]:
        """Return the batches that sum over the points, with at most `size` points in each."""
        if grid not in self.located:
            self.located[grid] = unit_weight_batches(grid, *self.find(grid), size)
        return self.located[grid]

    def __repr__(self) -> str:
        return str(self.x[:, 0].tolist()) if self.count == 1 else f"{self.count} points"


Region = Name | Points | None  # None stands for all cells

_AnyRegion = TypeVar("_AnyRegion")

_LARGE_SET = 1000  # points, whose batches take much memory
_RECENT_SMALL_SETS = 256  # enough for a form with a term for each of many point loads
_RECENT_LARGE_SETS = 4  # a form between two large sets takes three: each set, and the pair
_recent_small_sets = functools.lru_cache(_RECENT_SMALL_SETS)(lambda region: region)
_recent_large_sets = functools.lru_cache(_RECENT_LARGE_SETS)(lambda region: region)


def interned(region: _AnyRegion, count: int) -> _AnyRegion:
    """Return a recent object that equals `region`, which lists `count` points, or else `region`.

    Batches are cached while their region lives. So a form that is made anew for each load does not
    locate or pair its points again.
    """
    return (_recent_large_sets if count > _LARGE_SET else _recent_small_sets)(region)


def read_region(on: Any) -> Region:
    """Return the user's ``on=`` as a `Region`. Coordinates may be ``(d,)`` or ``(d, k)``."""
    if isinstance(on, str | numbers.Integral | Points | None):
        return on  # type: ignore[return-value]
    try:
        x = np.atleast_1d(constant("The points of on=", on))
    except ValueError:  # a ragged list, which is refused below
        x = np.empty(0)
    if x.dtype.kind not in "iuf" or x.ndim > 2 or not x.size:
        raise TypeError(
            "on= takes the name of one boundary, subdomain or node set, or the coordinates of a "
            "point. Add forms for several names."
        )
    points = Points(x.reshape(len(x), -1))
    is_finite = np.isfinite(points.x).all(axis=0)
    if not is_finite.all():
        index = is_finite.argmin()
        raise ValueError(f"Point {index}, at {points.x[:, index].tolist()}, is NaN or infinite.")
    return interned(points, points.count)


def unit_weight_batches(grid: Grid, cells: Array, reference: Array, size: int) -> list[Batch]:
    """Return batches with dx = 1, for points given by `cells` and coordinates ξ ``(r, k)``.

    A point whose cell is -1 is left out.
    """
    found = [batch for _, batch in batches.point_batches(grid, cells, reference, size)]
    for batch in found:
        batch.dx = np.ones(batch.shape)
    return found


def named_batches(numbering: Numbering, on: Name | None, size: int, padded: bool) -> list[Batch]:
    """Return the batches of a named subdomain, boundary or node set, or for None of all cells."""
    grid = numbering.grid
    if on is None:
        return batches.quadrature_batches(grid, None, size, padded)
    kind, name = grid.resolve(on)
    if kind == "boundary":
        return batches.facet_batches(grid, grid.named_boundary(name), size, padded)
    if kind == "nodes":
        nodes = named_nodes(numbering, name)
        reference = numbering.reference[:, nodes]
        return unit_weight_batches(grid, numbering.cells[nodes], reference, size)
    return batches.quadrature_batches(grid, grid.named_subdomain(name), size, padded)
