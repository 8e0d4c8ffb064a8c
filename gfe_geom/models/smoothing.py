"""Smoothing of manifold-valued data."""

import numpy as np
from autograd.tracer import getval

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy
from gfe_geom.functions.classes import GFEFunction
from gfe_geom.models._parameters import Parameter, parameter
from gfe_geom.models._vectors import require_dimension
from gfe_geom.runtime.aliases import Array, Manifold, Traced

_MISMATCH = (
    "Smoothing needs a function into the manifold of its data, with the same metric. Start from "
    "the data, or from space.interpolate(data) for a space into data.space.manifold."
)


def _measures_alike(manifold: Manifold, u: Field, data: Field, misfit: Array) -> bool:
    """Whether `manifold` finds the same squared distance at one point.

    The point is one of moderate distance: geomstats is inexact at tiny ones and at the cut locus.
    """
    place = np.unravel_index(np.abs(misfit - 0.25).argmin(), misfit.shape)
    if not 1e-6 < misfit[place] < 4:
        return True
    points = (getval(field.value)[(..., *place)] for field in (u, data))
    return bool(np.isclose(manifold.metric.squared_dist(*points), misfit[place], 1e-3, 0).all())


class Smoothing(Energy):
    """The harmonic energy plus the squared distance to data, on any manifold and in its metric::

        ½ ∫ ℓ² ‖∇u‖² + c dist(u, data)²

    With c = 1 on a flat manifold, the minimiser damps a wave of wavenumber k by 1 / (1 + ℓ²k²).

    Parameters
    ----------
    data : GFEFunction
        It is also a good start for `minimize`. It may have another mesh or order than u.
    length : number or function of x
        ℓ, in the units of the mesh. Finer detail is removed.
    weight : number or function of x
        c, the trust in the data. Where it is zero, u is filled in harmonically.
    on : str, optional
        A named subdomain.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> data = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [0, 1]])
    >>> gfe.minimize(gfe.models.Smoothing(data, length=100), data).u.values.round(3)
    array([[0.707, 0.707],
           [0.707, 0.707]])
    """

    def __init__(
        self,
        data: GFEFunction,
        *,
        length: Parameter,
        weight: Parameter = 1.0,
        on: str | None = None,
    ) -> None:
        if not isinstance(data, GFEFunction):
            raise TypeError(
                f"data must be a GFEFunction, not {type(data).__name__}. Make one with "
                "space.function."
            )
        manifold, dimension = data.space.manifold, len(data.space.nodes)

        def smoothing(u: Field, w: Context) -> Traced:
            require_dimension("Smoothing of these data", dimension, len(w.x))
            if u.value.shape != w.data.value.shape:
                raise ValueError(_MISMATCH)
            misfit = w.squared_distance(w.data)
            if not _measures_alike(manifold, u, w.data, getval(misfit)):
                raise ValueError(_MISMATCH)
            return 0.5 * (w.length**2 * w.inner(u.grad, u.grad) + w.weight * misfit)

        super().__init__(
            smoothing,
            on=on,
            data=data,
            length=parameter("length", length, "positive"),
            weight=parameter("weight", weight, "at least zero"),
        )
