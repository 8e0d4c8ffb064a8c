"""An obstacle: an inequality on the values of the field."""

import inspect
from collections.abc import Callable
from typing import Any

from gfe_geom.forms.arguments.fields import Context, Field, has_read_gradient
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.problems.constraints.layout import ContactLayout
from gfe_geom.problems.constraints.obstacle_rows import ObstacleRows
from gfe_geom.problems.constraints.restriction import Restriction
from gfe_geom.runtime.aliases import Traced
from gfe_geom.spaces.nodes.between import Between
from gfe_geom.spaces.state import State


class _Gap:
    """The user's gap as a density, which refuses to read a gradient."""

    def __init__(self, function: Callable[[Field, Context], Traced]) -> None:
        self.function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __call__(self, u: Field, w: Context) -> Traced:
        gap = self.function(u, w)
        if has_read_gradient(u):
            raise NotImplementedError(
                f"The gap {self.__name__!r} of an Obstacle reads u.grad, which jumps at the nodes. "
                "A gap may read the value of u alone. Bound a gradient by a term of the energy."
            )
        return gap


class Obstacle(Restriction):
    """Keep ``gap(u, w) ≥ 0``. Pass it, alone or in a list, as ``fixed=``.

    It holds at the nodes, and also between them where it is sharper than the mesh, as a thin peg
    is. No step passes through it, and a start that violates it is moved out. `reactions` gives the
    contact forces. There is no friction.

    Parameters
    ----------
    gap : function of a `Field` and a `Context`
        As the density of an `Energy`, but without ``u.grad``. It may have any unit, and must have
        a slope where it is zero. A signed distance is best.
    on, **coefficients
        As for an `Energy`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine().refined(2), Euclidean(1)).interpolate([0])
    >>> string = gfe.models.Harmonic() + gfe.Energy(lambda u, w: 32 * u[0])
    >>> floor = gfe.Obstacle(lambda u, w: u[0] + w.depth, depth=1.0)
    >>> gfe.minimize(string, start, ["boundary", floor]).u([[0.25, 0.5]]).round(9)
    array([[-1.],
           [-1.]])
    """

    def __init__(self, gap: Callable[..., Traced], /, on: Any = None, **coefficients: Any) -> None:
        try:
            inspect.signature(gap).bind("u", "w")
        except TypeError:
            raise TypeError("Obstacle takes a function of (u, w).") from None
        self._form = Energy(_Gap(gap), on, **coefficients)

    def __repr__(self) -> str:
        [term] = terms_of(self._form)
        region = "" if term.on is None else f" on {term.on!r}"
        return f"<Obstacle {term.function.__name__!r}{region}>"

    def _discretised(self, start: State) -> ObstacleRows:
        on = terms_of(self._form)[0].on
        if isinstance(on, Between):
            raise ValueError(f"An Obstacle lies on one region, and not between {on!r}.")
        return ObstacleRows(repr(self)[1:-1], self._form, ContactLayout(start.space, on))
