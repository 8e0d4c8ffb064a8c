"""How a solver records its iterates, and shows its progress."""

import sys
from typing import Any, NamedTuple

from tqdm import tqdm

from gfe_geom.solvers.problem import Point


class Iteration(NamedTuple):
    """One iterate of a solver."""

    energy: float | None
    """The energy; None from `solve`."""
    residual: float
    """The Euclidean norm of the gradient or residual over the free unknowns."""
    error: float
    """The estimated distance to the solution, which is compared with ``tol``."""
    inner_iterations: int
    """The conjugate gradient or GMRES iterations that led to this iterate."""


class Solution(NamedTuple):
    point: Point
    history: tuple[Iteration, ...]


def progress_bar(name: str, show: bool | None, total: int | None = None) -> Any:
    """A bar on stderr. By default it appears after two seconds, in a terminal or notebook."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if show is None and watched:  # without `disable`, tqdm reads TQDM_DISABLE
        return tqdm(desc=name, total=total, delay=2, leave=False)
    return tqdm(desc=name, total=total, disable=not show)
