"""The pictures of `plot3d`: the views, drawn with PyVista.

Glyphs come from the views themselves, through a `PyVistaCanvas`. A domain or a shell is a VTK mesh
instead, with the points and cells that the files for ParaView have (`Samples`). So it keeps its
curved cells of any order.
"""

from typing import Any

import numpy as np

from gfe_geom.io.meshes.vtk_cells import VTK_NUMBERS
from gfe_geom.io.paraview.samples import Samples
from gfe_geom.plotting.drawing.canvas import padded
from gfe_geom.plotting.drawing.colours import BLUE, GREY, INK, PAPER, RED
from gfe_geom.plotting.drawing.pyvista_canvas import MATT, PyVistaCanvas, import_pyvista
from gfe_geom.plotting.panels import Panels, grid_shape
from gfe_geom.plotting.sampling.sampler import FieldSampler
from gfe_geom.plotting.sampling.sites import Sites
from gfe_geom.plotting.views.bodies import BodyView, ShellView
from gfe_geom.plotting.views.contact import ContactData
from gfe_geom.plotting.views.disk import DiskView
from gfe_geom.plotting.views.field_view import FieldData, FieldView
from gfe_geom.plotting.views.marks import DefectData
from gfe_geom.plotting.views.scalars import ScalarView
from gfe_geom.plotting.views.view import View, ViewData
from gfe_geom.runtime.aliases import Array

# The style of a shape that holds the picture, and must be seen through.
_GLASS = {"color": GREY, "opacity": 0.12}
# Faces that meet at more than these degrees get a line along their common edge.
_FEATURE_ANGLE = 45
# The marks of defects shrink as they get more. Their radius, as a share of the scene's size, is
# this over the root of their number.
_TOTAL_MARK_RADIUS = 0.15
_MARK_RADIUS_BOUNDS = (0.006, 0.02)
# A cube with this side, in radii, looks as large as the sphere.
_CUBE_SIDE = 1.7
_CONTACT_SIZE = 8  # pixels
# From this direction no rows of a lattice line up.
_VIEW_DIRECTION = (0.45, -0.78, 0.55)
# Narrow subplots must leave room for the colour bar.
_SUBPLOT_ZOOM = 0.75


def _sites(samples: Samples) -> Sites:
    """Return the points of `samples` as sites."""
    count = len(samples.points)
    grid = samples.grid
    cells = np.empty(count, int)
    reference = np.empty((grid.dim, count))
    for part, places, (points, part_cells, local) in zip(
        grid.parts, samples.places, samples.homes, strict=True
    ):
        cells[points] = part_cells + part.offset
        reference[:, points] = places[local].T
    return Sites(cells, reference, samples.points)


def _vtk_mesh(samples: Samples, x: Array, shades: Array | None) -> Any:
    """Return the cells of `samples` at the points `x`, with the numbers `shades` for a colour."""
    cells = []
    types = []
    for kind, nodes in samples.blocks:
        cells.append(np.c_[np.full(len(nodes), nodes.shape[1]), nodes].ravel())
        types.append(np.full(len(nodes), VTK_NUMBERS[kind], np.uint8))
    mesh = import_pyvista().UnstructuredGrid(np.hstack(cells), np.hstack(types), padded(x, 3))
    if shades is not None:
        mesh.point_data["colour"] = shades
    return mesh


def _add_opaque(canvas: PyVistaCanvas, mesh: Any, scale: Any, **style: Any) -> None:
    """Draw a VTK `mesh` in the colours of `scale`, or plain if it has no shades."""
    colours: dict[str, Any] = {"color": PAPER}
    if "colour" in mesh.point_data:
        # Colours are blended, and not numbers, which would run through all hues where angles jump.
        colours = {"scalars": "colour", "interpolate_before_map": False, "show_scalar_bar": False}
        colours |= {"cmap": scale.cmap, "clim": (scale.norm.vmin, scale.norm.vmax)}
    canvas.plotter.add_mesh(mesh, **colours, **MATT, **style)


def _has_backdrop(view: FieldView) -> bool:
    """Return whether the domain has the colour. A solid that holds glyphs is seen through."""
    without_glyphs = isinstance(view, ScalarView) or not len(view.sites)
    return view.wants_backdrop and (without_glyphs or view.domain.dim == 2)


def _draw_field(canvas: PyVistaCanvas, view: FieldView, samples: Samples, data: FieldData) -> bool:
    """Draw the domain and the glyphs, and return whether either shows the colour scale."""
    d = view.domain.dim
    has_glyphs = len(data.values) > 0 and not isinstance(view, ScalarView)
    has_backdrop = _has_backdrop(view)
    shades = view.shades(data) if has_backdrop else None
    mesh = _vtk_mesh(samples, view.placed(samples.points), shades)
    if d == 1:
        _add_opaque(canvas, mesh, view.scale, line_width=6, render_lines_as_tubes=True)
    elif has_backdrop or view.on_surface:
        _add_opaque(canvas, mesh, view.scale)
    else:
        canvas.plotter.add_mesh(mesh, **_GLASS)
    if d > 1:
        edges = mesh.extract_feature_edges(
            _FEATURE_ANGLE, non_manifold_edges=False, manifold_edges=False
        )
        if edges.n_cells:
            canvas.plotter.add_mesh(edges, color=GREY, line_width=1.5)
    if has_glyphs:
        colours = INK if has_backdrop else view.scale.to_rgba(view.colour(data.values))
        view.draw_glyphs(canvas, view.placed(view.sites.x), data.values, colours)
    return has_backdrop or (has_glyphs and view.tints_glyphs)


def _draw_defects(canvas: PyVistaCanvas, view: FieldView, defects: DefectData) -> None:
    """Draw a red sphere on each positive charge, and a blue cube on each negative one."""
    pyvista = canvas.pyvista
    x = view.placed(defects.positions)
    share = np.clip(_TOTAL_MARK_RADIUS / np.sqrt(len(x) + 1), *_MARK_RADIUS_BOUNDS)
    radius = canvas.size * float(share)
    for chosen, shape, colour in (
        (defects.charges > 0, pyvista.Sphere(radius=radius), RED),
        (defects.charges < 0, pyvista.Cube().scale(_CUBE_SIDE * radius), BLUE),
    ):
        if chosen.any():
            points = pyvista.PolyData(x[chosen])
            marks = points.glyph(geom=shape, scale=False, orient=False)
            canvas.plotter.add_mesh(marks, color=colour, **MATT)


def _use_vtk_points(view: View, sampler: FieldSampler) -> Samples | None:
    """Make `view` read its backdrop or its skin at the points of a VTK mesh, and return those.

    Return None for a view that has neither.
    """
    if not isinstance(view, FieldView | BodyView | DiskView):
        raise ValueError(
            f"The picture of {sampler.field!r} is a graph, which plot3d does not draw. Use plot."
        )
    if not isinstance(view, FieldView | ShellView):
        return None
    samples = Samples([sampler.space])
    if isinstance(view, ShellView):
        view.skin = _sites(samples)
    else:
        view.cover = _sites(samples), np.empty((0, 3), int)  # VTK's cells replace the triangles
    return samples


def _draw_view(plotter: Any, view: Any, samples: Any, data: ViewData) -> tuple[PyVistaCanvas, bool]:
    """Draw one state in the active subplot. Return its canvas, and whether it shows the scale."""
    if isinstance(view, FieldView):
        canvas = PyVistaCanvas(plotter, size=float(np.linalg.norm(view.domain.extent)))
        return canvas, _draw_field(canvas, view, samples, data)
    if isinstance(view, DiskView):
        canvas = PyVistaCanvas(plotter, size=2)
        rim = canvas.pyvista.Sphere if view.dims == (3,) else canvas.pyvista.Circle
        plotter.add_mesh(rim(radius=1), **_GLASS, smooth_shading=True)
    else:
        canvas = PyVistaCanvas(plotter, size=view.size / view.relative_size)
    if not isinstance(view, ShellView):
        view.draw(canvas, data)
        return canvas, False
    x = data.skin.positions
    _add_opaque(canvas, _vtk_mesh(samples, x, shades=x[:, 2]), view.scale)
    if len(data.glyphs.positions):
        canvas.arrows(*view.arrows(data.glyphs), view.size)
    return canvas, True


def _aim_camera(plotter: Any, count: int) -> None:
    """Give the first `count` subplots one camera, which sees each of them whole."""
    boxes = np.array([plotter.renderers[index].bounds for index in range(count)])
    low = boxes.min(axis=0)[::2]  # VTK's bounds are (x₀, x₁, y₀, y₁, z₀, z₁)
    high = boxes.max(axis=0)[1::2]
    if count > 1:
        plotter.link_views()
    plotter.view_vector(_VIEW_DIRECTION)
    plotter.reset_camera(bounds=np.c_[low, high].ravel())
    if count > 1:
        plotter.camera.zoom(_SUBPLOT_ZOOM)


def _layers(data: ViewData) -> tuple[Any, DefectData | None, ContactData | None]:
    """Return the data of the view without marks, and those of its marks of defects and contact."""
    defects = contact = None
    if isinstance(data, ContactData):
        contact = data
        data = contact.below
    if isinstance(data, DefectData):
        defects = data
        data = defects.field
    return data, defects, contact


def draw_scene(panels: Panels, fields: Any, plotter: Any, colorbar: bool) -> Any:
    """Draw each of `fields` in a subplot of `plotter`, or of a new one, and return the plotter.

    A single field goes to the active subplot. `panels` must not have read a state yet.
    """
    pyvista = import_pyvista()
    views = panels.base_views
    count = len(views)
    if plotter is not None and not isinstance(plotter, pyvista.BasePlotter):
        raise TypeError(f"plotter must be a pyvista.Plotter, not {type(plotter).__name__}.")
    if plotter is not None and len(plotter.renderers) < count:
        raise ValueError(f"There are {count} fields, but {len(plotter.renderers)} subplots.")
    samples = [_use_vtk_points(*pair) for pair in zip(views, panels.samplers, strict=True)]
    panels.read(fields)
    layers = [_layers(states[0]) for states in panels.data]
    all_data = [data for data, _, _ in layers]
    is_new = plotter is None
    if is_new:
        plotter = pyvista.Plotter(shape=grid_shape(count), border=False)
    for index, (view, (data, defects, contact)) in enumerate(zip(views, layers, strict=True)):
        if count > 1:
            plotter.subplot(*np.atleast_1d(plotter.renderers.index_to_loc(index)))
        if isinstance(view, FieldView | BodyView):
            view.fit(all_data if view.shares_scales else [data])
        if isinstance(view, FieldView):
            view.scale = views[0].scale if index else view.colour_scale(_has_backdrop(view))
        canvas, shows_scale = _draw_view(plotter, view, samples[index], data)
        if defects is not None and isinstance(view, FieldView):
            _draw_defects(canvas, view, defects)
        if contact is not None and len(contact.places):
            style = {"point_size": _CONTACT_SIZE, "render_points_as_spheres": True}
            plotter.add_points(contact.places, color=INK, **style)
        if colorbar and shows_scale and index == count - 1:
            canvas.colorbar(view.scale, view.label, view.ticks, extent=np.ones(3))
        if panels.titles:
            plotter.add_text(panels.titles[index], position="upper_edge", font_size=12, color=INK)
    if is_new:
        _aim_camera(plotter, count)
    return plotter
