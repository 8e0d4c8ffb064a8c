"""An animation of states under one set of scales."""

from typing import Any

from matplotlib.animation import FuncAnimation

from gfe_geom.plotting.panels import Panels


class Movie(FuncAnimation):
    """A `FuncAnimation` that a notebook shows as a player, whatever the rcParams say."""

    def __init__(self, panels: Panels, titles: list[str], fps: float) -> None:
        ax = panels.canvases[0].ax
        figure, entitle = ax.figure.figure, ax.set_title if panels.single else ax.figure.suptitle
        artists: list[Any] = []

        def show(index: int) -> list[Any]:
            while artists:
                artists.pop().remove()
            artists.extend(panels.draw(index))
            if titles:
                entitle(titles[index])
            return artists

        show(0)
        self._shown_figure = figure
        super().__init__(figure, show, len(panels.frames[0]), interval=1000 / fps)

    def _repr_html_(self) -> str:
        import matplotlib.pyplot as plt

        html = self.to_jshtml()
        plt.close(self._shown_figure)  # or the notebook shows a still picture below the player
        return html
