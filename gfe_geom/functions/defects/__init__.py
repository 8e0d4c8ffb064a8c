"""Topological defects, found from nodal values alone.

A defect's charge is the homotopy class of the field on a loop or a closed surface round it: a
winding number or a degree. See Mermin, "The topological theory of defects in ordered media" (1979).
Here the loops and surfaces are the boundaries of small cells, with neighbouring values joined by
the shortest geodesic. docs/howto/defects.md lists the charges of each target.

Start here, at `defects`, which uses the other files in this order.

- `order_parameter.py`: the nodal values as unit vectors, and the winding of a loop of them.
- `candidates.py`: the first-order subcells whose values vary enough to hold a defect.
- `search.py`: the defects in those subcells, and on their faces.
"""

from dataclasses import dataclass, field

import numpy as np

from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.functions.defects.candidates import CandidateSubcells
from gfe_geom.functions.defects.order_parameter import order_parameter_of
from gfe_geom.functions.defects.search import DefectRows, search_2d, search_3d
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.mesh.placement import Placement


@dataclass(frozen=True, eq=False, repr=False)
class Defects:
    """The result of `defects`. Its length is the number k of defects."""

    positions: Array
    """``(d, k)``: where the linear interpolant of the nodal directions is zero, or shortest."""
    charges: Array
    """``(k,)``: the winding number, counted anticlockwise, or the degree of a point in space."""
    normals: Array
    """``(d, k)``: the normal of a face that a line pierces, about which it winds; else zero."""
    cells: Array
    """``(k,)``: a cell that holds each defect, counted through the parts of a mixed mesh."""
    by_cell: Array
    """For each cell of the mesh, the charge of its points and of the lines that cross it."""
    placement: Placement | None = field(default=None, kw_only=True)
    """Where the mesh was drawn, if it knows. The positions are in its own coordinates."""

    def __len__(self) -> int:
        return len(self.charges)

    def __repr__(self) -> str:
        pairs = zip(*np.unique(self.charges, return_counts=True), strict=True)
        return f"<Defects: {', '.join(f'{n} of charge {q:g}' for q, n in pairs) or 'none'}>"


def defects(u: GFEFunction, *, factor: int | None = None, axis: Array | None = None) -> Defects:
    """Find vortices and disclinations, and in three dimensions point defects and lines.

    Neighbouring nodal values are taken to be joined by the shortest geodesic. A line is given by
    the faces that it pierces. :doc:`howto/defects` lists the charges of each target.

    Parameters
    ----------
    u : GFEFunction
        Into a sphere, a space of lines, SO(2) or SO(3); or a vector field, whose zeros are found.
        Other linear targets, hyperbolic ones and SPD matrices have no defects.
    factor : int, optional
        The factor of a product. It is needed unless just one is a sphere, lines or rotations.
    axis : array ``(3,)``, optional
        For vectors and lines in R³: count the turns of their part across this axis, which finds
        the cores of a magnet's vortices. Values within 30° of one plane have its normal by default.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = gfe.GFESpace.lagrange(skfem.MeshQuad(), Hypersphere(1))
    >>> found = gfe.defects(space.interpolate(lambda x: (x.T - 0.5) / 0.5**0.5))
    >>> found.charges, found.positions.T.round(6)
    (array([1.]), array([[0.5, 0.5]]))
    """
    state = state_of(u, whole_for="defects")
    grid = state.space.grid
    d = grid.dim
    if d == 1:
        raise ValueError("Defects need a domain of two or three dimensions, and this has one.")
    layout, order_parameter = order_parameter_of(state, factor, axis, d)
    found = DefectRows.nothing(grid.coordinates, grid.count)
    if order_parameter is not None:
        search = search_2d if d == 2 else search_3d
        found = search(CandidateSubcells(grid, layout, order_parameter), order_parameter)
    # Sort by cell, and then by position.
    order = np.lexsort((*found.positions.T[::-1], found.cells))
    return Defects(
        found.positions[order].T,
        found.charges[order],
        found.normals[order].T,
        found.cells[order],
        found.by_cell,
        placement=grid.placement if grid.placement.is_recorded else None,
    )
