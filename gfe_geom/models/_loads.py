"""What the loads of rods, shells and solids share."""

from typing import Any

import autograd.numpy as anp
import numpy as np

from gfe_geom.forms.fields import Field
from gfe_geom.models._vectors import dot, factors, is_frame, is_vector
from gfe_geom.runtime.aliases import Array, Traced


def in_space(x: Array) -> Array:
    """Points or vectors ``(d, ...)`` with three coordinates."""
    return np.concatenate([x, np.zeros((3 - len(x), *x.shape[1:]))])


def where(on: str | None, at: Any) -> Any:
    """The ``on=`` of a load's form."""
    if on is not None and at is not None:
        raise ValueError("A load takes on= or at=, not both. Add two loads.")
    return on if at is None else at


def position_and_frame(who: str, u: Field) -> tuple[Field, ...]:
    """The two factors of a field into R³ × SO(3)."""
    parts = factors(u)
    if len(parts) != 2 or not is_vector(parts[0]) or not is_frame(parts[1]):
        raise ValueError(
            f"{who} needs a space into ProductManifold([Euclidean(3), SpecialOrthogonal(3)]). "
            "Start from its reference."
        )
    return parts


def spin(frame: Traced, change: Traced) -> Traced:
    """The axial vector of Rᵀ dR: how the frame turns, in its own components."""
    return anp.stack([dot(frame[:, i - 1], change[:, i - 2]) for i in range(3)])


def work_of_moment(moment: Array, frame: Traced, change: Traced) -> Traced:
    """For a moment with components along x, y and z."""
    return dot(dot(frame, moment[:, None]), spin(frame, change))
