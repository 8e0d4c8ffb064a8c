"""The errors that gfe_geom raises beside Python's own."""

from typing import Any, SupportsInt


class IllPosedError(ValueError):
    """The nodal values of a cell cannot be interpolated.

    Attributes
    ----------
    cell : int or None
        The cell. On a mixed mesh, cells are counted through the parts in order.
    """

    def __init__(self, message: str, cell: int | None = None) -> None:
        super().__init__(message)
        self.cell = cell


class ConvergenceError(RuntimeError):
    """A solver stopped without a solution.

    Attributes
    ----------
    u : GFEFunction
        The last iterate; from a stepper, the last state that was reached.
    history : tuple of Iteration
        The iterations that led there.
    load : float or None
        From `continuation` and `follow_path`, the load of `u`.
    """

    def __init__(
        self,
        message: str,
        u: Any = None,
        history: tuple[Any, ...] = (),
        *,
        load: float | None = None,
    ) -> None:
        super().__init__(message)
        self.u = u
        self.history = history
        self.load = load


class NotFiniteError(ValueError):
    """A form is NaN or infinite. On a trial step, solvers take that as a rejection."""


class PointError(ValueError):
    """Geometry failed at one point of a batch. Whoever knows the point's cell names it."""

    def __init__(self, index: SupportsInt, reason: str, advice: str | None = None) -> None:
        super().__init__(reason)
        self.index, self.advice = int(index), advice


REJECTED = (IllPosedError, NotFiniteError, PointError)
