"""Pictures. matplotlib is imported by the first call, since most runs draw nothing."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.functions.classes import GFEFunction, TestFunction, inner, state_of
from gfe_geom.plotting.sites import Source
from gfe_geom.problems.follow_path import PathPoint
from gfe_geom.problems.result import Result
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.state import State

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = ["animate", "plot", "plot_path", "inner", "state_of", "State"]


def plot(
    thing: GFEFunction | TestFunction | Result | ConvergenceError,
    *,
    ax: "Axes | None" = None,
    cell: int | None = None,
    factor: int | None = None,
    glyphs: int | None = None,
    colorbar: bool = True,
    defects: bool = False,
) -> "Axes":
    """Draw a function in a view that suits its target, or the history of a solver.

    Parameters
    ----------
    thing : GFEFunction, TestFunction, Result or ConvergenceError
        Of the last two the history is drawn; their function is ``thing.u``.
    ax : matplotlib Axes, optional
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

    Returns
    -------
    matplotlib Axes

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
    from gfe_geom.plotting.canvas import Canvas, axes_for
    from gfe_geom.plotting.choose import view_of
    from gfe_geom.plotting.history import draw_history
    from gfe_geom.plotting.marks import Marked

    if isinstance(thing, Result | ConvergenceError):
        if (cell, factor, glyphs) != (None, None, None) or defects:
            raise ValueError("cell, factor, glyphs and defects apply to a function. Plot result.u.")
        return draw_history(thing.history, ax)
    if not isinstance(thing, GFEFunction | TestFunction):
        raise TypeError(
            "plot takes a GFEFunction, a TestFunction, a Result or a ConvergenceError, not "
            f"{type(thing).__name__}. For a sequence of states, use animate."
        )
    source = Source(thing, factor)
    view = view_of(source, cell, glyphs)
    view = Marked(view, source) if defects else view
    frame = view.read(source)
    canvas = Canvas(axes_for(ax, view.dims))
    view.prepare(canvas, [frame], colorbar)
    view.draw(canvas, frame)
    return canvas.ax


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
    states: Iterable[GFEFunction | TestFunction],
    *,
    times: Sequence[float] | Array | None = None,
    fps: float = 12,
    ax: "Axes | None" = None,
    cell: int | None = None,
    factor: int | None = None,
    glyphs: int | None = None,
    colorbar: bool = True,
    defects: bool = False,
) -> "FuncAnimation":
    """Animate states of one space, with the same limits and colour scale in every frame.

    Parameters
    ----------
    states : iterable of GFEFunction or of TestFunction
        Such as the result of `evolve`. It is read at once, and only what is drawn is kept.
    times : sequence of float, optional
        One for each state, shown as the title.
    fps : float
        Frames per second.
    ax, cell, factor, glyphs, colorbar, defects
        As for `plot`.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        A notebook shows it as a player. ``.save("name.gif", writer="pillow")`` writes a GIF.
    """
    from gfe_geom.plotting.canvas import Canvas, axes_for
    from gfe_geom.plotting.choose import view_of
    from gfe_geom.plotting.marks import Marked
    from gfe_geom.plotting.movie import Movie, read_alike

    def checked(state: Any) -> Source:
        if not isinstance(state, GFEFunction | TestFunction):
            hint = " Pass the .u of each." if isinstance(state, Result) else ""
            raise TypeError(f"States must be functions, not {type(state).__name__}.{hint}")
        return Source(state, factor)

    if not isinstance(states, Iterable):
        raise TypeError("animate takes a sequence of states. For a single one, use plot.")
    if not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps!r}.")
    titles = [] if times is None else [f"$t$ = {time:.4g}" for time in times]
    sources = map(checked, states)
    if (first := next(sources, None)) is None:
        raise ValueError("There are no states. The result of evolve can be read only once.")
    view = view_of(first, cell, glyphs)
    view = Marked(view, first) if defects else view
    frames = read_alike(view, first, sources)
    if times is not None and len(titles) != len(frames):
        raise ValueError(f"There are {len(frames)} states, but {len(titles)} times.")
    canvas = Canvas(axes_for(ax, view.dims))
    view.prepare(canvas, frames, colorbar)
    movie = Movie(view, canvas, frames, titles, fps)
    if ax is None:
        # A layout that is computed anew for each frame makes the picture shake.
        canvas.ax.figure.draw_without_rendering()
        canvas.ax.figure.set_layout_engine("none")
    return movie
