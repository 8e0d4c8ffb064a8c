"""Marks on the nodes that touch an obstacle, over a view of the domain, a graph or a body."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.patheffects import withStroke

from gfe_geom.functions.classes import inner
from gfe_geom.plotting.drawing.canvas import Canvas
from gfe_geom.plotting.drawing.colours import INK
from gfe_geom.plotting.sampling.sampler import FieldSampler, real_coordinates
from gfe_geom.plotting.sampling.scatter import in_sight
from gfe_geom.plotting.sampling.sites import Sites
from gfe_geom.plotting.views.bodies import BodyView, pose
from gfe_geom.plotting.views.field_view import FieldView
from gfe_geom.plotting.views.graphs import GraphView
from gfe_geom.plotting.views.view import View, ViewData
from gfe_geom.problems.constraints.touching import touching_nodes
from gfe_geom.runtime.aliases import Array

# Marks shrink as the nodes get more. Their size, in points, is this over the nodes along a side.
_TOTAL_SIZE = 110
_SIZE_BOUNDS = (0.7, 5)


class ContactData(NamedTuple):
    """One state in a `ContactView`: the data of the view below, and k nodes that touch.

    Attributes
    ----------
    below : ViewData
    x : array, ``(k, coordinates)``
        Their positions in the mesh.
    places : array, ``(marks, 2 or 3)``
        Where the picture shows them.
    """

    below: ViewData
    x: Array
    places: Array


class ContactView(View):
    """Another `view`, with a dot on each node that touches an obstacle in `contact`.

    `base` is that view without any marks. The obstacles take the `times` of the states in turn.
    """

    def __init__(self, view: View, base: View, contact: Any, times: Any = None) -> None:
        if not isinstance(base, FieldView | BodyView | GraphView):
            raise ValueError(
                "contact= marks a function that is drawn on its domain, as a graph or as a body, "
                "and not one cell or a disk. Of a product, choose a factor with factor=."
            )
        self.view = view
        self.base = base
        self.dims = view.dims
        self.space = base.space
        self._contact = contact
        self._times = iter(() if times is None else times)

    def read(self, sampler: FieldSampler) -> ContactData:
        space = sampler.space
        nodes = touching_nodes(inner(sampler.u), self._contact, next(self._times, None))
        x = space.nodes.T[nodes]
        sites = Sites(space.numbering.cells[nodes], space.numbering.reference[:, nodes], x)
        places = self._places(sampler, sites, x) if len(x) else np.empty((0, 3))
        return ContactData(self.view.read(sampler), x, places)

    def _places(self, sampler: FieldSampler, sites: Sites, x: Array) -> Array:
        """Return where the picture shows the `sites`, which lie at `x` in the mesh."""
        if isinstance(self.base, FieldView):
            return self.base.placed(x)
        if isinstance(self.base, BodyView):
            return pose(sampler, sites).positions
        # A graph has a curve for each component, and each curve gets the marks.
        return np.vstack([np.c_[x, y] for y in real_coordinates(sampler.at(sites)).T])

    def prepare(self, canvas: Canvas, states: list[ContactData], colorbar: bool) -> None:
        self.view.prepare(canvas, [data.below for data in states], colorbar)

    def draw(self, canvas: Canvas, data: ContactData) -> list[Any]:
        artists = self.view.draw(canvas, data.below)
        base = self.base
        places = data.places
        if isinstance(base, FieldView) and base.on_surface and len(places):
            places = places[in_sight(data.x, base.surface_faces(), canvas.eye, base.spacing / 2)]
        if not len(places):
            return artists
        along_side = self.space.count ** (1 / self.space.grid.dim)
        size = float(np.clip(_TOTAL_SIZE / along_side, *_SIZE_BOUNDS))
        if self.space.grid.dim == 1:  # one row of dots hides nothing
            size = max(size, _SIZE_BOUNDS[1] / 2)
        return artists + canvas.ax.plot(
            *(places if isinstance(base, GraphView) else canvas.projected(places)).T,
            "o",
            color=INK,
            markersize=size,
            markeredgewidth=0,
            path_effects=[withStroke(linewidth=0.4 * size, foreground="white")],
            zorder=999,
            label="contact",
        )
