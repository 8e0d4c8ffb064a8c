"""A magnet's energy by term, and the effective field of each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from geomstats.geometry.euclidean import Euclidean
from scipy.constants import mu_0
from scipy.sparse.linalg import splu

from gfe_geom.forms.actions import Acting, NonlocalTerm, nonlocal_terms
from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, form_of
from gfe_geom.forms.local import Term
from gfe_geom.functions.classes import GFEFunction, GFESpace, space_of
from gfe_geom.geometry.target import Target
from gfe_geom.models._vectors import dot
from gfe_geom.models.magnets.densities import NAMES, Density
from gfe_geom.models.magnets.materials import beside, magnetisation, materials_of
from gfe_geom.models.stray.term import StrayTerm
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.subcells import order_along_edges

_VECTORS: WeakKeyDictionary[Discretisation, GFESpace] = WeakKeyDictionary()


def by_name(terms: Sequence[Term]) -> dict[str, list[Term]]:
    """The parts of an energy. A user's term goes by its function's name, or is "other"."""
    parts: dict[str, list[Term]] = {name: [] for name in (*NAMES, "stray")}
    for term in terms:
        if isinstance(density := term.function, Density):
            for name in density.names:
                value = term.coefficients.get(name)
                if not (isinstance(value, float) and value == 0):
                    alone = replace(density, names=(name,), is_material=False)
                    parts[name].append(beside(term, alone, True))
        elif isinstance(term, StrayTerm):
            parts["stray"].append(term)
        else:
            name = getattr(density, "__name__", "")
            parts.setdefault(name if name.isidentifier() else "other", []).append(term)
    return parts


def energies(terms: Sequence[Term], m: GFEFunction) -> dict[str, float]:
    magnetisation(m)
    return {name: form_of(Energy, own)(m) if own else 0.0 for name, own in by_name(terms).items()}


def moment_form(terms: Sequence[Term], f: Callable[[Field, Context], Traced]) -> Energy:
    """∫ μ₀ Mₛ f(m, w) over the magnet."""

    def weighted(material: Density, m: Field, w: Context) -> Traced:
        return material.measure(mu_0 * w.saturation_magnetization * f(m, w), m, w)

    found = [beside(each, partial(weighted, each.function), True) for each in materials_of(terms)]
    return form_of(Energy, found)


def _as_vectors(m: GFEFunction) -> GFEFunction:
    """The function into R³ with the same nodal values."""
    space = magnetisation(m, "effective_field").space
    if space not in _VECTORS:
        flat = Discretisation(list(space.bases), Target(Euclidean(3)), "geodesic", space.orders)
        _VECTORS[space] = space_of(flat)
    return _VECTORS[space].function(m.values)


def _forces(terms: Sequence[Term], m: GFEFunction, flat: GFEFunction) -> Array:
    """∂E/∂m at the nodes, ``(n, 3)``. Across m it is the gradient that the solvers see."""
    state, forces = magnetisation(m), np.zeros(m.values.shape)
    for term in nonlocal_terms(terms):
        forces += term.weight * Acting(term, state).forces
    if local := [term for term in terms if not isinstance(term, NonlocalTerm)]:
        energy = form_of(Energy, local)
        along = (energy.gradient(flat).reshape(-1, 3) * m.values).sum(axis=1, keepdims=True)
        forces += state.vectors(energy.gradient(m).reshape(-1, 2)) + along * m.values
    return forces


def effective_field(terms: Sequence[Term], m: GFEFunction, name: str | None) -> GFEFunction:
    """The H with ∫ μ₀ Mₛ H·v = −dE[v]. At order 1 that integral is lumped, so H does not ring."""
    flat, parts = _as_vectors(m), by_name(terms)
    if name is not None and name not in parts:
        raise ValueError(f"The magnet has no term {name!r}. It has {', '.join(parts)}.")
    forces = _forces(sum(parts.values(), []) if name is None else parts[name], m, flat)
    mass = moment_form(terms, lambda u, w: dot(u.value, u.value) / 2).hessian(flat)[::3, ::3]
    matter, field = mass.diagonal() > 0, np.zeros(forces.shape)
    mass = mass[matter][:, matter]
    if order_along_edges(m.space.bases[0].elem) == 1:
        field[matter] = -forces[matter] / (mass @ np.ones((matter.sum(), 1)))
    elif matter.any():  # a cell that the magnet's edge cuts may leave the matrix singular
        regular = mass + scipy.sparse.diags(1e-12 * mass.diagonal())
        field[matter] = -splu(regular.tocsc()).solve(forces[matter])
    return flat.space.function(field)
