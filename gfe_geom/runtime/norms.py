"""A Euclidean norm whose squares neither overflow nor underflow."""

from typing import Any

import numpy as np

from gfe_geom.runtime.aliases import Array


def _squares(array: Array, axis: int | None) -> Any:
    if axis is None:
        return np.vdot(array, array)
    moved = np.moveaxis(array, axis, -1)
    return np.einsum("...i,...i->...", moved, moved)


def norm(array: Array, axis: int | None = None) -> Any:
    """The norm of all entries, or along one axis. Those below 1e-50 of the largest may be zero."""
    with np.errstate(all="ignore"):
        squares = _squares(array, axis)
        if 1e-200 < np.max(squares, initial=0) < 1e200:
            return np.sqrt(squares)
        unit = np.abs(array).max(initial=0)
        if not 0 < unit < np.inf:
            return np.sqrt(squares)
        return unit * np.sqrt(_squares(array / unit, axis))
