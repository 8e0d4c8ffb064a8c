"""Smoothing of manifold-valued data."""

import autograd.numpy as anp

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.functions.classes import GFEFunction, inner
from gfe_geom.geometry.target import alike
from gfe_geom.models._parameters import Parameter, parameter
from gfe_geom.models._vectors import require_dimension
from gfe_geom.models._weights import read_weight, scalar_function
from gfe_geom.runtime.aliases import Traced

_MISMATCH = (
    "Smoothing needs a function into the manifold of its data, with the same metric. Start from "
    "the data, or from space.interpolate(data) for a space into data.space.manifold."
)


class Smoothing(Energy):
    """The harmonic energy plus the squared distance to data, on any manifold and in its metric::

        ½ ∫ ℓ² ‖∇u‖² + c dist(u, data)²

    With c = 1 on a flat manifold, the minimiser damps a wave of wavenumber k by 1 / (1 + ℓ²k²).
    Data that wind round the manifold, as noisy phases do, need the nonconforming rule. Their
    distance is then taken at the nodes.

    Parameters
    ----------
    data : GFEFunction
        It is also a good start for `minimize`. It may have another mesh or order than u. Nodes
        that are not `GFEFunction.known` have the weight zero.
    length : number or function of x
        ℓ, in the units of the mesh. Finer detail is removed.
    weight : number, function of x, or one number for each node of the data
        c, the trust in the data. Where it is zero, u is filled in. The value at a node of weight
        zero has no effect, not even when `minimize` starts from the data.
    edge : number or function of x, optional
        A slope ε, in distance on the manifold for each unit of length. Steeper slopes cost only in
        proportion, so edges survive: ½ ‖∇u‖² becomes the smoothed total variation
        ε √(ε² + ‖∇u‖²) - ε².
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
        edge: Parameter | None = None,
        on: str | None = None,
    ) -> None:
        if not isinstance(data, GFEFunction):
            raise TypeError(
                f"data must be a GFEFunction, not {type(data).__name__}. Make one with "
                "space.function or from_image."
            )
        weight, nodal, trusted = read_weight(weight, data)
        uniform, dimension = (nodal == 1).all(), len(data.space.nodes)
        manifold, factors = inner(data).space.manifold, inner(data).space.factors

        def roughness(u: Field, w: Context) -> Traced:
            require_dimension("Smoothing of these data", dimension, u.grad.shape[-3])
            if not alike(u.manifold, manifold):
                raise ValueError(_MISMATCH)
            slope = w.inner(u.grad, u.grad)
            if edge is not None:
                slope = 2 * slope / (1 + anp.sqrt(1 + slope / w.edge**2))
            return 0.5 * w.length**2 * slope

        def misfit(u: Field, w: Context) -> Traced:
            if not alike(u.manifold, w.data.manifold):
                raise ValueError(_MISMATCH)
            # Above order 1, weights that are interpolated may dip below zero.
            trust = w.weight if uniform else w.weight * anp.maximum(w.nodal_weight[0], 0)
            return 0.5 * trust * w.squared_distance(w.data)

        def smoothing(u: Field, w: Context) -> Traced:
            return roughness(u, w) + misfit(u, w)

        optional = {} if edge is None else {"edge": parameter("edge", edge, "positive")}
        if not uniform:
            optional["nodal_weight"] = scalar_function(data.space, nodal)
        given = {"data": data.masked(trusted), "weight": weight, **optional}
        given["length"] = parameter("length", length, "positive")
        conforming = all(factor.rule.conforming for factor in factors)
        super().__init__(smoothing if conforming else roughness, on=on, **given)
        if not conforming:
            self._terms += terms_of(Energy(misfit, on=on, **given).lumped())
