"""Axes of two or three dimensions behind one set of drawing calls, and the colours."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize, to_rgba_array
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from gfe_geom.runtime.aliases import Array

INK, GREY, PAPER = "#1c2433", "#8a93a3", "#f3f5f8"
RED, GREEN, BLUE, ORANGE = "#d1392c", "#1f9a62", "#2563c4", "#ee8a1c"


def _ramp(name: str, colours: Any) -> Colormap:
    return LinearSegmentedColormap.from_list(name, colours)


def _hues(lightness: float, chroma: float) -> Array:
    turns = np.linspace(0, 1, 37)[:, None] - np.array([0.03, 0.36, 0.64])
    return lightness + chroma * np.cos(2 * np.pi * turns) * [1, 0.7, 1]


# Each pair is a light map to lie behind dark glyphs, and a dark one for glyphs on white.
SIGNED = (
    _ramp("signed", ["#4a88d6", "#a3c8ec", "#f7f5f0", "#f8bd98", "#ea7257"]),
    _ramp("signed_dark", [BLUE, "#6f9fd0", "#a5a0a8", "#e2875f", RED]),
)
CYCLIC = (_ramp("cyclic", _hues(0.74, 0.23)), _ramp("cyclic_dark", _hues(0.5, 0.36)))
AMOUNT = (
    _ramp("amount", colormaps["YlGnBu"](np.linspace(0.02, 0.64, 16))),
    _ramp("amount_dark", colormaps["viridis"](np.linspace(0.05, 0.9, 16))),
)
PLAIN = (colormaps["viridis"], colormaps["viridis"])


def padded(points: Array, dim: int) -> Array:
    """Points ``(..., n)`` cut or filled with zeros to ``(..., dim)``."""
    out = np.zeros((*points.shape[:-1], dim))
    out[..., : points.shape[-1]] = points[..., :dim]
    return out


def norm_of(values: list[Array]) -> Normalize:
    """The range of all `values`, widened where it is only rounding."""
    joined = np.concatenate(values)
    low, high = (joined.min(), joined.max()) if len(joined) else (0, 1)
    size = max(abs(low), abs(high))
    if high - low <= 1e-9 * size:
        low, high = low - (0.1 * size or 1), high + (0.1 * size or 1)
    return Normalize(low, high)


def axes_for(ax: Any, dims: tuple[int, ...]) -> Any:
    """`ax` if its dimension is among `dims`, or without one new axes of the first."""
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="compressed" if dims[0] == 2 else "constrained")
        return figure.add_subplot(projection="3d" if dims[0] == 3 else None)
    if not hasattr(ax, "add_collection"):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if (3 if ax.name == "3d" else 2) not in dims:
        how = "with" if dims[0] == 3 else "without"
        raise ValueError(f"This picture needs {dims[0]}D axes. Make them {how} projection='3d'.")
    return ax


class Canvas:
    """Points have up to three coordinates. Flat axes show them from above.

    `group` are all the axes that share its colour bar.
    """

    def __init__(self, ax: Any, group: list[Any] | None = None) -> None:
        self.ax, self.dim, self.group = ax, 3 if ax.name == "3d" else 2, group or [ax]

    def colorbar(
        self, scale: Any, label: str, ticks: dict[float, str] | None, extent: Array
    ) -> None:
        """Beside the group, or below it if the pictures have a wide `extent`."""
        style: dict[str, Any] = {"fraction": 0.05, "pad": 0.03, "aspect": 24}
        width, height = padded(extent, 2)
        if self.dim == 3:
            style |= {"shrink": 0.6, "pad": 0.08}
        elif width > 2.5 * height:
            style = {"location": "bottom", "shrink": 0.5, "aspect": 30}
        beside = self.group if len(self.group) > 1 else self.ax
        bar = self.ax.figure.colorbar(scale, ax=beside, label=label, **style)
        bar.outline.set_visible(False)
        bar.ax.tick_params(color=GREY, labelsize="small")
        if ticks:
            bar.set_ticks(list(ticks), labels=list(ticks.values()))

    def frame(self, low: Array, high: Array, margin: float) -> None:
        """Fix the limits round a box, with one scale on all axes."""
        low, high = padded(low, self.dim) - margin, padded(high, self.dim) + margin
        ax, extent = self.ax, high - low
        for name, start, end, share in zip("xyz", low, high, extent / extent.max(), strict=False):
            getattr(ax, f"set_{name}lim")(start, end)
            axis = getattr(ax, f"{name}axis")
            axis.set_major_locator(MaxNLocator(max(2, round(5 * share)), min_n_ticks=1))
            if self.dim == 3:
                axis.set_pane_color(PAPER)
                axis.line.set_color(GREY)
        if self.dim == 3:
            ax.set_box_aspect(extent / extent.max(), zoom=0.95)
            ax.grid(False)
            ax.tick_params(pad=0)
        else:
            ax.set_aspect("equal")
            ax.spines[:].set_visible(False)
        ax.tick_params(color=GREY, labelsize="small")

    def _add(self, collection: Any) -> Any:
        self.ax.add_collection(collection, autolim=False)
        if self.dim == 3:
            collection.set_clip_on(False)
        return collection

    def lines(self, lines: Array, colour: Any, width: float, **style: Any) -> Any:
        """Lines ``(l, points, n)``."""
        kind: Any = Line3DCollection if self.dim == 3 else LineCollection
        return self._add(
            kind(padded(lines, self.dim), colors=colour, lw=width, capstyle="round", **style)
        )

    def faces(self, faces: Array, colour: Any, **style: Any) -> Any:
        """Polygons ``(f, corners, n)``. In space, both sides are lit from above the viewer."""
        faces, colours = padded(faces, self.dim), to_rgba_array(colour)
        if self.dim == 3:
            normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, -1] - faces[:, 1])
            light = np.abs(unit(normals) @ unit(self.eye + [0, 0, 0.8]))
            colours = colours * np.c_[np.tile(0.58 + 0.42 * light[:, None], 3), np.ones(len(light))]
        kind: Any = Poly3DCollection if self.dim == 3 else PolyCollection
        # Edges in the face's colour close the seams that antialiasing leaves.
        style = {"edgecolors": colours, "linewidths": 0.3} | style
        return self._add(kind(faces, facecolors=colours, **style))

    def arrows(self, tails: Array, vectors: Array, colour: Any, size: float, **style: Any) -> Any:
        """Arrows ``(k, n)``, as thick as suits the length `size`."""
        tails, vectors = padded(tails, self.dim), padded(vectors, self.dim)
        if self.dim == 2:
            units = {"units": "xy", "scale_units": "xy", "scale": 1, "width": 0.1 * size}
            head = {"headwidth": 3.8, "headlength": 4.2, "headaxislength": 3.7, "minshaft": 1.5}
            return self.ax.quiver(*tails.T, *vectors.T, color=colour, **units, **head, **style)
        # The barbs lie across the line of sight, so that no head is seen edge on.
        side = unit(np.cross(vectors, self.eye)) * np.linalg.norm(vectors, axis=1, keepdims=True)
        tips = tails + vectors
        neck = tips - 0.2 * vectors
        path = [tails, tips, neck + 0.055 * side, neck - 0.055 * side, tips]
        return self.lines(np.stack(path, axis=1), colour, 1.4, **style)

    @property
    def eye(self) -> Array:
        """The unit vector towards the viewer of 3D axes."""
        up, around = np.radians([self.ax.elev, self.ax.azim])
        return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def unit(vectors: Array) -> Array:
    """Vectors ``(..., n)`` of length one, or zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def chart(ax: Any, xlabel: str, ylabel: str) -> None:
    """Style axes that hold graphs."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelsize="small")
    ax.grid(color="#e6e9ef", lw=0.6)
