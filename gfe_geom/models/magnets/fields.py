"""A magnet's energy term by term, the effective field of each term, and the topological charge.

The effective field H = −(δE/δm) / (μ₀ Mₛ) is a function into R³. It is the solution of
∫ μ₀ Mₛ H·v = −dE[v] for all v in R³, so it includes the part along m, which exerts no torque.
"""

from collections.abc import Callable, Hashable
from functools import partial
from weakref import WeakKeyDictionary

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from geomstats.geometry.euclidean import Euclidean
from scipy.constants import mu_0
from scipy.sparse.linalg import splu

from gfe_geom.forms.actions import NonlocalEvaluation, nonlocal_terms
from gfe_geom.forms.arguments.fields import Context, Field
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.forms.pointwise.integrand import Integral
from gfe_geom.functions.classes import GFEFunction, GFESpace, inner
from gfe_geom.models._vectors import dot
from gfe_geom.models.magnets import densities
from gfe_geom.models.magnets.cells import saturation_key
from gfe_geom.models.magnets.densities import TERM_NAMES, Density, magnetisation, materials_of
from gfe_geom.models.stray.term import StrayField
from gfe_geom.runtime.aliases import Array, Traced

# The share of its diagonal that is added to the mass matrix. A cell that the magnet's edge cuts may
# have too few quadrature points inside the magnet, which leaves that matrix singular.
_MASS_REGULARISATION = 1e-12
# For each density, the forms of some of its terms, by their names.
_PLAIN_FORMS: WeakKeyDictionary[Density, dict[tuple[str, ...], Energy]] = WeakKeyDictionary()


def _plain_form(density: Density, names: tuple[str, ...]) -> Energy:
    """Return the form of the terms `names`. It is cached, since a new form is checked anew."""
    forms = _PLAIN_FORMS.setdefault(density, {})
    if names not in forms:
        forms[names] = Energy(density.with_terms(*names))
    return forms[names]


def _total(forms: list[Energy]) -> Energy:
    """Return the sum of one or more `forms`."""
    return sum(forms[1:], forms[0])


def terms_by_name(magnet: Energy) -> dict[str, list[Energy]]:
    """Return the terms of an energy by name, each as a list of forms, which may be empty.

    A term that the user has added goes by the name of its function, and a lambda by "other".
    """
    terms: dict[str, list[Energy]] = {name: [] for name in (*TERM_NAMES, "stray")}
    for integral in magnet.integrals():
        density = integral.integrand
        if isinstance(density, Density):
            for name in density.names:
                coefficient = integral.coefficients.get(name)
                is_absent = isinstance(coefficient, float) and coefficient == 0
                if not is_absent:
                    terms[name].append(_plain_form(density, (name,)).over(integral))
        elif isinstance(density, StrayField):
            terms["stray"].append(integral.form)
        else:
            name = getattr(density, "__name__", "")
            terms.setdefault(name if name.isidentifier() else "other", []).append(integral.form)
    return terms


def energies(magnet: Energy, m: GFEFunction) -> dict[str, float]:
    """Return the energy of each of the `terms_by_name` at `m`."""
    m = magnetisation(m)
    terms = terms_by_name(magnet)
    return {name: _total(forms)(m) if forms else 0.0 for name, forms in terms.items()}


def topological_charge(magnet: Energy, m: GFEFunction) -> float:
    """Return the charge of `m` over all materials, regardless of their weights and lumping."""
    return sum(
        Energy(densities.topological_charge, material.on, **material.coefficients)(m)
        for material in materials_of(magnet)
    )


def _saturation_weighted(magnet: Energy, f: Callable[[Field, Context], Traced]) -> Energy:
    """Return the form ∫ μ₀ Mₛ f(m, w) over the magnet."""

    def weighted(material: Density, m: Field, w: Context) -> Traced:
        return material.per_mesh_measure(mu_0 * w.saturation_magnetization * f(m, w), m, w)

    materials = materials_of(magnet)
    return _total([Energy(partial(weighted, each.integrand)).over(each) for each in materials])


def traced_mean(magnet: Energy, m: GFEFunction) -> Traced:
    """Return ∫ Mₛ m / ∫ Mₛ, ``(3,)``, as a quotient of energies, which autograd can follow."""

    def component(index: int, u: Field, w: Context) -> Traced:
        return u[index]

    moment = [_saturation_weighted(magnet, partial(component, index))(m) for index in range(3)]
    total = _saturation_weighted(magnet, lambda u, w: np.ones(w.x.shape[1:]))(m)
    return anp.array(moment) / total


class _Ambient:
    """The spaces into R³ with the nodes of one space into S², and their latest mass matrix.

    Attributes
    ----------
    of_fields : GFESpace
        The space of the effective field.
    of_gradients : GFESpace
        The same functions on the nonconforming rule, which caches the matrices of quadratic terms.
    """

    def __init__(self, space: GFESpace) -> None:
        self.of_fields = space.into(Euclidean(3))
        self.of_gradients = GFESpace(list(space.bases), Euclidean(3), "nonconforming")
        self._latest: tuple[Hashable, Callable[[Array], Array]] | None = None

    def inverse_mass(self, magnet: Energy, space: GFESpace) -> Callable[[Array], Array]:
        """Return `_inverse_mass`, which is built anew only if Mₛ on the `space` has changed."""
        key = saturation_key(magnet, space)
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, _inverse_mass(magnet, self.of_gradients)
        return latest[1]


# For each space into S², its spaces into R³.
_AMBIENTS: WeakKeyDictionary[GFESpace, _Ambient] = WeakKeyDictionary()


def _inverse_mass(magnet: Energy, ambient_space: GFESpace) -> Callable[[Array], Array]:
    """Return the map from the loads ∫ μ₀ Mₛ H·φᵢ to H, both ``(n, 3)``. H is zero where Mₛ is.

    At order 1 the mass matrix is lumped, so that H does not oscillate beside a jump.
    """
    # The Hessian of ½ ∫ μ₀ Mₛ ‖u‖² holds the scalar mass matrix once for each component.
    half_square = _saturation_weighted(magnet, lambda u, w: dot(u.value, u.value) / 2)
    mass = half_square.hessian(ambient_space.interpolate(np.zeros(3)))[::3, ::3]
    in_magnet = mass.diagonal() > 0
    mass = mass[in_magnet][:, in_magnet]
    element = ambient_space.bases[0].elem
    is_first_order = len(element.doflocs) == element.refdom.nnodes
    if is_first_order or not in_magnet.any():
        inverse = np.zeros((len(in_magnet), 3))  # NumPy would broadcast one column slowly
        inverse[in_magnet] = 1 / (mass @ np.ones((in_magnet.sum(), 1)))
        return partial(np.multiply, inverse)
    regularised = mass + scipy.sparse.diags(_MASS_REGULARISATION * mass.diagonal())
    factors = splu(regularised.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def solve(loads: Array) -> Array:
        field = np.zeros(loads.shape)
        field[in_magnet] = factors.solve(loads[in_magnet])
        return field

    return solve


def _in_any_space(integral: Integral) -> Energy:
    """Return the form of `integral`, without a material's demand for unit vectors."""
    density = integral.integrand
    if not isinstance(density, Density):
        return integral.form
    return _plain_form(density, density.names).over(integral)


def _nodal_derivatives(forms: list[Energy], m: GFEFunction, ambient_space: GFESpace) -> Array:
    """Return ∂E/∂m ``(n, 3)`` at the nodes, for the sum E of the `forms`.

    Of a local term, the part across m is the gradient on the sphere, which the solvers see. That
    has no part along m, which therefore comes from the gradient in `ambient_space`. On the
    nonconforming rule both spaces have the same field, so for a magnet's own terms that is all.
    """
    derivatives = np.zeros(m.values.shape)
    # A nonlocal action gives all three components itself, and may refuse the space into R³.
    for term in nonlocal_terms([term for form in forms for term in terms_of(form)]):
        derivatives += term.weight * NonlocalEvaluation(term, inner(m)).forces
    local_forms = [form for form in forms if not nonlocal_terms(terms_of(form))]
    if not local_forms:
        return derivatives
    energy = _total(local_forms)
    ambient = energy.gradient(ambient_space.function(m.values)).reshape(-1, 3)
    has_only_magnet_terms = all(isinstance(term.function, Density) for term in terms_of(energy))
    if has_only_magnet_terms and inner(m).space.factors[0].interpolation == "nonconforming":
        return derivatives + ambient
    along = np.einsum("kA,kA->k", ambient, m.values)[:, None] * m.values
    across = inner(m).vectors(energy.gradient(m).reshape(-1, 2))
    return derivatives + across + along


def effective_field(magnet: Energy, m: GFEFunction, name: str | None) -> GFEFunction:
    """Return the effective field of the term `name`, or of the whole energy if that is None."""
    space = magnetisation(m, "effective_field").space
    if name is None:
        forms = [_in_any_space(integral) for integral in magnet.integrals()]
    else:
        terms = terms_by_name(magnet)
        if name not in terms:
            raise ValueError(f"The magnet has no term {name!r}. It has {', '.join(terms)}.")
        forms = terms[name]
    if space not in _AMBIENTS:
        _AMBIENTS[space] = _Ambient(space)
    ambient = _AMBIENTS[space]
    derivatives = _nodal_derivatives(forms, m, ambient.of_gradients)
    return ambient.of_fields.function(ambient.inverse_mass(magnet, space)(-derivatives))
