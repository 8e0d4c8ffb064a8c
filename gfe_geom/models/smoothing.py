"""Smoothing of manifold-valued data."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import autograd.numpy as anp
import numpy as np

from gfe_geom.forms.coefficients import accept
from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy
from gfe_geom.forms.local import Term
from gfe_geom.functions.classes import GFEFunction, inner
from gfe_geom.geometry.target import alike
from gfe_geom.models._parameters import Parameter, parameter
from gfe_geom.models._vectors import require_dimension
from gfe_geom.models._weights import read_weight, scalar_function
from gfe_geom.runtime.aliases import Traced
from gfe_geom.spaces.gaps import filled
from gfe_geom.spaces.state import State

_MISMATCH = (
    "Smoothing needs a function into the manifold of its data, with the same metric. Start from "
    "the data, or from space.interpolate(data) for a space into data.space.manifold."
)


def _suitable(u: Field, data: State) -> None:
    require_dimension("Smoothing of these data", len(data.space.nodes), u.grad.shape[-3])
    if not alike(u.manifold, data.space.manifold):
        raise ValueError(_MISMATCH)


def _data_of(term: Term) -> State:
    if not isinstance(data := term.coefficients["data"], State):
        raise TypeError("data must be a GFEFunction. Make one with space.function or from_image.")
    return data


def _roughness(term: Term, changed: Collection[str], keeps_edges: bool) -> Term:
    """The first term, for the data that `term` holds."""
    if "data" not in changed:
        return term
    data = _data_of(term)

    def roughness(u: Field, w: Context) -> Traced:
        _suitable(u, data)
        slope = w.inner(u.grad, u.grad)
        if keeps_edges:
            slope = 2 * slope / (1 + anp.sqrt(1 + slope / w.edge**2))
        return 0.5 * w.length**2 * slope

    nodal = any(factor.rule.jumps for factor in data.space.factors)
    return replace(term, function=roughness, nodal=nodal)


def _misfit(term: Term, changed: Collection[str]) -> Term:
    """The second term, for the data and the weight that `term` holds."""
    if "data" not in changed and "weight" not in changed:
        return term
    data = _data_of(term)
    weight, nodal, trusted = read_weight(term.coefficients["weight"], data)
    is_even = (nodal == 1).all()

    def misfit(u: Field, w: Context) -> Traced:
        _suitable(u, data)
        # On another space, weights that are interpolated above order 1 may dip below zero.
        trust = w.trust if is_even else w.trust * anp.maximum(w.nodal_trust[0], 0)
        return 0.5 * trust * w.squared_distance(w.trusted_data)

    derived = {"trusted_data": filled(data, trusted), "trust": accept("weight", weight)}
    if not is_even:
        derived["nodal_trust"] = scalar_function(data.space, nodal)
    rough = any(f.rule.jumps or not f.rule.conforming for f in data.space.factors)
    coefficients = {**term.coefficients, **derived}
    return replace(term, function=misfit, coefficients=coefficients, nodal=rough or not is_even)


class Smoothing(Energy):
    """The harmonic energy plus the squared distance to data, on any manifold and in its metric::

        ½ ∫ ℓ² ‖∇u‖² + c dist(u, data)²

    With c = 1 on a flat manifold, the minimiser damps a wave of wavenumber k by 1 / (1 + ℓ²k²).
    Data that wind round the manifold, as noisy phases and maps of grains do, need the nonconforming
    rule. Their distance is taken at the nodes, and so is that of data with gaps or nodal weights.

    Parameters
    ----------
    data : GFEFunction
        It is also a good start for `minimize`. It may have another mesh or order than u. Nodes
        that are not `GFEFunction.known` have the weight zero.
    length : number or function of x
        ℓ, in the units of the mesh. Finer detail is removed.
    weight : number, function of x, or one number for each node of the data
        c, the trust in the data. Where it is zero, u is filled in. The value at a node of weight
        zero has no effect, not even when a solver starts from the data. A function must be zero
        all round a node for that.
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
        given = {"data": data, "length": parameter("length", length, "positive")}
        if edge is not None:
            given["edge"] = parameter("edge", edge, "positive")
        super().__init__(lambda u, w: 0.0, on=on, **given)
        (blank,) = self._terms
        weight = weight if callable(weight) or np.ndim(weight) != 1 else np.array(weight)
        weighted = Term(blank.function, True, blank.on, {"data": inner(data), "weight": weight})
        roughness = partial(_roughness, keeps_edges=edge is not None)
        self._terms = (
            roughness(replace(blank, derive=roughness), given),
            _misfit(replace(weighted, derive=_misfit), given),
        )
