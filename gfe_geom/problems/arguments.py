"""Checks of the arguments that the solvers share."""

from typing import Any

import numpy as np

from gfe_geom.forms.form import Form, Residual, terms_of
from gfe_geom.problems.fixed import free_unknowns, with_fixed_values
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.gaps import Filled
from gfe_geom.spaces.state import State


def check_limits(tol: float, max_iterations: int) -> None:
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}.")
    if max_iterations < 1:
        raise ValueError(f"max_iterations must be at least 1, not {max_iterations}.")


def require_residual(residual: Any, caller: str) -> None:
    if not isinstance(residual, Residual):
        raise TypeError(
            f"{caller} takes a Residual, not {type(residual).__name__}. Of an Energy, pass its "
            "variation()."
        )


def read_sequence(values: Any, name: str) -> Array:
    """A finite one-dimensional array."""
    array = np.array(values, float)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a sequence of at least one finite number.")
    return array


def without_placeholders(start: State, form: Form, fixed: Any) -> State:
    """If the start is data that the form has masked, it is taken as the form has filled it."""
    for term in terms_of(form) if isinstance(form, Form) else ():
        for data in term.coefficients.values():
            if isinstance(data, Filled) and data.replaces(start):
                return with_fixed_values(data, free_unknowns(start.space, fixed), start.points)
    # A solution is known everywhere, even if it is the start.
    return State(start.space, start.points) if isinstance(start, Filled) else start
