"""What a solver returns, and how it shows progress."""

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

from tqdm import tqdm

from gfe_geom.spaces.function import GFEFunction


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


@dataclass(frozen=True, repr=False)
class Result:
    """The result of `minimize` or `solve`."""

    u: GFEFunction
    """The solution."""
    history: tuple[Iteration, ...]
    """The start, and the iterate after each accepted step."""

    @property
    def iterations(self) -> int:
        """The number of accepted steps."""
        return len(self.history) - 1

    @property
    def energy(self) -> float | None:
        """The energy of `u`; None from `solve`."""
        return self.history[-1].energy

    @property
    def converged(self) -> bool:
        """Always True, since a solver that does not converge raises `ConvergenceError`."""
        return True

    def __repr__(self) -> str:
        energy = "" if self.energy is None else f", energy {self.energy:.10g}"
        return (
            f"<Result: converged in {self.iterations} iterations to {self.history[-1].error:.1e}"
            f"{energy}>"
        )


def progress_bar(name: str, show: bool | None, total: int | None = None) -> Any:
    """A bar on stderr. By default it appears after two seconds, in a terminal or notebook."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if show is None and watched:  # without `disable`, tqdm reads TQDM_DISABLE
        return tqdm(desc=name, total=total, delay=2, leave=False)
    return tqdm(desc=name, total=total, disable=not show)
