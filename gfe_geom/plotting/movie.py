"""An animation of states under one set of scales."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation

from gfe_geom.geometry.target import describe
from gfe_geom.plotting.canvas import Canvas
from gfe_geom.plotting.sites import Source
from gfe_geom.plotting.view import Frame, View


def read_alike(view: View, first: Source, others: Iterable[Source]) -> list[Frame]:
    """The frame of each state. Spaces may be equal copies, as those of loaded files are."""
    frames = [view.read(first)]
    for source in others:
        if source.is_test != first.is_test or not _same_space(first.space, source.space):
            raise ValueError(
                f"State {len(frames)} is {source.thing!r}, which does not match the first, "
                f"{first.thing!r}. Bring all states into one space, with space.interpolate."
            )
        frames.append(view.read(source))
    return frames


def _same_space(a: Any, b: Any) -> bool:
    arrays = ([space.nodes, *space.numbering.layouts[0].cell_nodes] for space in (a, b))
    return a is b or (
        describe(a.manifold) == describe(b.manifold) and all(map(np.array_equal, *arrays))
    )


class Movie(FuncAnimation):
    """A `FuncAnimation` that a notebook shows as a player, whatever the rcParams say."""

    def __init__(
        self, view: View, canvas: Canvas, frames: list[Frame], titles: list[str], fps: float
    ) -> None:
        figure = canvas.ax.figure.figure
        artists: list[Any] = []

        def show(index: int) -> list[Any]:
            while artists:
                artists.pop().remove()
            artists.extend(view.draw(canvas, frames[index]))
            if titles:
                canvas.ax.set_title(titles[index])
            return artists

        show(0)
        self._shown_figure = figure
        super().__init__(figure, show, len(frames), interval=1000 / fps)

    def _repr_html_(self) -> str:
        import matplotlib.pyplot as plt

        html = self.to_jshtml()
        plt.close(self._shown_figure)  # or the notebook shows a still picture below the player
        return html
