"""Pictures, with matplotlib."""

from typing import Any

from gfe_geom.plotting.arrows import SphereArrows
from gfe_geom.plotting.canvas import Canvas, axes_for
from gfe_geom.plotting.sites import Source


def plot(thing: Any, *, ax: Any = None) -> Any:
    """Draw a function with values in S², and return the axes."""
    source = Source(thing)
    if source.target.shape != (3,):
        raise ValueError("plot draws functions with values in Hypersphere(2).")
    view = SphereArrows(source, None)
    frame = view.read(source)
    canvas = Canvas(axes_for(ax, view.dims))
    view.prepare(canvas, [frame], True)
    view.draw(canvas, frame)
    return canvas.ax
