"""The public functions that draw: `plot`, `plot3d`, `plot_path` and `animate`.

They import the rest of this folder, and with it matplotlib, at their first call, since most runs
draw nothing. Each of these groups imports only from those above it:

drawing/
    Lines, polygons, arrows and colours, on matplotlib's axes or a PyVista plotter.
sampling/
    The points at which a picture evaluates a field, and the evaluation.
views/
    One class for each kind of picture, and the choice among them.
The files at this level
    `panels` runs the views of one call under common scales. `movie` animates them, and `scene`
    draws them with PyVista. `history` charts a solver's convergence, `load_path` a load path, and
    `barrier` the energy along a transition path.

Start at `views/view.py`, and then read `panels.py`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gfe_geom.autodiff.outer import paused, untraced
from gfe_geom.exceptions import ConvergenceError
from gfe_geom.functions.classes import GFEFunction, TestFunction
from gfe_geom.problems.follow_path import PathPoint
from gfe_geom.problems.result import Result
from gfe_geom.problems.transition_path import TransitionPath
from gfe_geom.runtime.aliases import Array

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = ["animate", "plot", "plot3d", "plot_path"]

Drawn = GFEFunction | TestFunction
Fields = Drawn | Sequence[Drawn] | Mapping[str, Drawn]


@untraced
def plot(
    thing: Fields | Result | ConvergenceError | TransitionPath,
    *,
    ax: "Axes | Sequence[Axes] | Array | None" = None,
    cell: int | None = None,
    factor: int | None = None,
    glyphs: int | None = None,
    colorbar: bool = True,
    defects: bool = False,
    contact: Any = None,
) -> Any:
    """Draw a function in a view that suits its target, or the history of a solver.

    Parameters
    ----------
    thing : GFEFunction, TestFunction, Result, ConvergenceError or TransitionPath
        For a `Result` or a `ConvergenceError`, the solver's history is drawn; to see its function,
        pass ``thing.u``. A list of functions is drawn side by side, with one scale and one colour
        bar. So is a dictionary, whose keys are the titles. Of a `TransitionPath`, the energy along
        it is drawn.
    ax : matplotlib Axes, or one for each function, optional
        By default a new figure. Volumes, cells, and whatever lies in space need
        ``projection="3d"``. Arrows, segments, frames and ellipses on other domains take both kinds.
    cell : int, optional
        Draw the image of this cell on S², with the test function along it if `thing` is one.
    factor : int, optional
        Draw only this factor of a product.
    glyphs : int, optional
        About how many arrows, segments, frames or ellipses to draw. They lie on a lattice,
        whatever the mesh.
    colorbar : bool
        Whether a view with a colour scale shows it.
    defects : bool
        Mark what `defects` finds: positive charges by red disks, negative ones by blue squares.
    contact : Obstacle, or a list as for ``fixed=``, optional
        Mark the nodes that touch by black dots.

    Returns
    -------
    matplotlib Axes, or a list of them for a list or dictionary

    Warns
    -----
    UserWarning
        If a cell cannot be interpolated. The picture then shows the nearest nodal values.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> from matplotlib.figure import Figure
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [0, 1]])
    >>> ax = gfe.plot(u, ax=Figure().subplots(), glyphs=5)
    """
    from gfe_geom.plotting.barrier import draw_energies
    from gfe_geom.plotting.history import draw_history
    from gfe_geom.plotting.panels import Panels

    if isinstance(thing, Result | ConvergenceError | TransitionPath):
        if (cell, factor, glyphs) != (None, None, None) or defects or contact is not None:
            function = "path.saddle" if isinstance(thing, TransitionPath) else "result.u"
            raise ValueError(
                f"cell, factor, glyphs, defects and contact apply to a function. Plot {function}."
            )
        if isinstance(thing, TransitionPath):
            return draw_energies(thing, ax)
        return draw_history(thing.history, ax)
    panels = Panels(thing, cell, factor, glyphs, defects, contact)
    panels.read(thing)
    panels.prepare(ax, colorbar)
    panels.draw(state=0)
    axes = [canvas.ax for canvas in panels.canvases]
    return axes[0] if panels.single else axes


@untraced
def plot3d(
    fields: Fields,
    *,
    plotter: Any = None,
    factor: int | None = None,
    glyphs: int | None = None,
    colorbar: bool = True,
    defects: bool = False,
    contact: Any = None,
) -> Any:
    """Draw the picture of `plot` with PyVista, in which it can be turned by hand.

    Parameters
    ----------
    fields : GFEFunction or TestFunction, or a list or dictionary of them
        Several get a subplot each, with one colour scale and one camera.
    plotter : pyvista.Plotter, optional
        By default a new one. A single field goes to its active subplot.
    factor, glyphs, colorbar, defects, contact
        As for `plot`. With ``glyphs=0``, a solid shows the colour on its boundary.

    Returns
    -------
    pyvista.Plotter
        Its ``show()`` opens a window, or in a notebook a widget.

    Raises
    ------
    ModuleNotFoundError
        Without PyVista, which the extra ``interactive`` installs.
    """
    from gfe_geom.plotting.panels import Panels
    from gfe_geom.plotting.scene import draw_scene

    panels = Panels(
        fields, cell=None, factor=factor, glyphs=glyphs, defects=defects, contact=contact
    )
    return draw_scene(panels, fields, plotter, colorbar)


def plot_path(
    points: Iterable[PathPoint],
    displacement: Callable[[GFEFunction], Any],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the load against a displacement: dashed where unstable, with critical points marked.

    Parameters
    ----------
    points : iterable of PathPoint
        A finite part of the result of `follow_path`.
    displacement : function from a `GFEFunction` to one number
    ax : matplotlib Axes, optional
        By default a new figure. Several paths can share one.
    """
    from gfe_geom.plotting.load_path import draw_path

    return draw_path(points, displacement, ax)


def animate(
    states: Iterable[Fields],
    *,
    times: Sequence[float] | Array | None = None,
    fps: float = 12,
    ax: "Axes | Sequence[Axes] | Array | None" = None,
    cell: int | None = None,
    factor: int | None = None,
    glyphs: int | None = None,
    colorbar: bool = True,
    defects: bool = False,
    contact: Any = None,
) -> "FuncAnimation":
    """Animate states of one space, with the same limits and colour scale in every frame.

    Parameters
    ----------
    states : iterable of GFEFunction or of TestFunction
        Such as the result of `evolve`. It is read at once, and only what is drawn is kept.
        A state may be a tuple or dictionary of several fields, as from ``zip(run, other_run)``.
    times : sequence of float, optional
        One for each state, shown as the title. They are also ``w.t`` for `contact`.
    fps : float
        Frames per second.
    ax, cell, factor, glyphs, colorbar, defects, contact
        As for `plot`.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        A notebook shows it as a player. ``.save("name.gif", writer="pillow")`` writes a GIF.
    """
    from gfe_geom.plotting.movie import Movie
    from gfe_geom.plotting.panels import Panels

    if isinstance(states, Mapping) or not isinstance(states, Iterable):
        raise TypeError("animate takes a sequence of states. For a single one, use plot.")
    if not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps!r}.")
    titles = [] if times is None else [f"$t$ = {time:.4g}" for time in times]
    panels = None
    for state in states:
        with paused():
            panels = panels or Panels(state, cell, factor, glyphs, defects, contact, times)
            panels.read(state)
    if panels is None:
        raise ValueError("There are no states. The result of evolve can be read only once.")
    if times is not None and len(titles) != panels.state_count:
        raise ValueError(f"There are {panels.state_count} states, but {len(titles)} times.")
    panels.prepare(ax, colorbar)
    movie = Movie(panels, titles, fps)
    if ax is None:
        # A layout that is computed anew for each frame makes the picture shake.
        figure = panels.canvases[0].ax.figure
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    return movie
