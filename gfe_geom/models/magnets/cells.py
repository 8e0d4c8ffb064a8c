"""The methods of a magnet that need its coefficients cell by cell.

`mean` averages m with the weight Mₛ, `restricted` cuts away the cells without a magnet, and
`warn_once_of_lengths` compares the cells with the exchange length √(A / K). There K is the largest
of the anisotropy constants and the stray field's μ₀ Mₛ² / 2.

Cells come in batches, whose arrays have the shape ``(G, L)``: G groups of L lanes hold the
quadrature points.
"""

import hashlib
import operator
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from autograd.tracer import getval
from scipy.constants import mu_0
from scipy.spatial import KDTree

from gfe_geom.forms.arguments.coefficients import sample_coefficients
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.forms.pointwise.integrand import Integral
from gfe_geom.functions.classes import GFEFunction, GFESpace, inner
from gfe_geom.interpolation.base import Need
from gfe_geom.models.magnets.densities import SATURATION, magnetisation, materials_of
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.cells.lagrange import order_along_edges

_NO_MAGNET = f"{SATURATION} is zero everywhere, so there is no magnet."
_LENGTH_COEFFICIENTS = SATURATION, "exchange", "anisotropy", "cubic_anisotropy"
# Nodes that are more exchange lengths apart than this cannot resolve a domain wall.
_COARSEST_SPACING = 5
# A film this many times thicker than wide is taken for a mistake in the unit of its thickness.
_LARGEST_ASPECT_RATIO = 100


class _Restriction(NamedTuple):
    """A space on the magnetic cells of a larger one."""

    mask: bytes  # which cells of the larger space those are
    space: GFESpace
    nodes: Array  # for each node, its number in the larger space


class _NodeSpacing(NamedTuple):
    """The distance between the nodes of one cell. Tuples compare by their first entry."""

    in_exchange_lengths: float
    in_metres: float
    cell: int


# For each space, the latest `saturation_key`, and its ∫ Mₛ φ for each shape function φ.
_NODAL_WEIGHTS: WeakKeyDictionary[Any, tuple[Hashable, Array]] = WeakKeyDictionary()
# The latest restriction of each space.
_RESTRICTIONS: WeakKeyDictionary[Any, _Restriction] = WeakKeyDictionary()
# For each material and space, the `_LENGTH_COEFFICIENTS` with which it was last checked.
_CHECKED_SPACES: WeakKeyDictionary[Any, WeakKeyDictionary[Any, list[Any]]] = WeakKeyDictionary()


def _coefficients_by_batch(
    material: Integral, space: Any, *names: str
) -> Iterator[tuple[Any, list[Array]]]:
    """Return the batches of the material's region, with the coefficients `names` ``(G, L)``."""
    [term] = terms_of(material.form)
    return sample_coefficients(space, term.region, term.coefficients, *names)


def saturation_key(magnet: Energy, users_space: GFESpace) -> Hashable:
    """Return a value that is equal for two magnets only if they weight integrals by the same Mₛ.

    Unless Mₛ is a number it is sampled, since a function may return other values than it did.
    """
    keys = []
    for material in materials_of(magnet):
        [term] = terms_of(material.form)
        saturation = term.coefficients[SATURATION]
        if not isinstance(saturation, float):
            digest = hashlib.sha256()
            for _, (samples,) in _coefficients_by_batch(material, inner(users_space), SATURATION):
                digest.update(np.ascontiguousarray(samples).data)
            saturation = digest.digest()
        keys.append((term.region, term.weight, material.integrand.length_unit, saturation))
    return tuple(keys)


def _weights_by_batch(material: Integral, space: Any) -> Iterator[tuple[Any, Array]]:
    """Return the batches of the material's region, with the weights Mₛ dx ``(G, L)``."""
    scale = material.weight * material.integrand.length_unit**space.grid.dim
    batches = _coefficients_by_batch(material, space, SATURATION)
    return ((batch, batch.counted(scale * batch.dx * samples)) for batch, (samples,) in batches)


def _moment_by_nodes(magnet: Energy, m: GFEFunction) -> tuple[Array, float]:
    """Return ∫ Mₛ m and ∫ Mₛ for a field that is linear in its nodal values, in one process."""
    space = inner(m.space)
    key = saturation_key(magnet, m.space)
    known_key, sums = _NODAL_WEIGHTS.get(space, (None, np.zeros(0)))
    if known_key != key:
        sums = np.zeros(space.count)
        for material in materials_of(magnet):
            for batch, weights in _weights_by_batch(material, space):
                nodes, phi, _ = batch.shapes(space.factors[0].layout)
                by_cell = weights.reshape(len(nodes), len(phi), -1)
                np.add.at(sums, nodes, np.einsum("bql,qil->bil", by_cell, phi))
        _NODAL_WEIGHTS[space] = key, sums
    return sums @ inner(m).points[0], sums.sum()


def _moment_by_cells(magnet: Energy, m: GFEFunction) -> tuple[Array, float]:
    """Return ∫ Mₛ m and ∫ Mₛ. `integrate` would take twice as long, and cannot lump."""
    state = inner(m)
    team = state.space.team
    moment = np.zeros(3)
    total_saturation = 0.0
    for material in materials_of(magnet):
        batches = _weights_by_batch(material, state.space)
        with team.apart():
            for batch, weights in batches:
                if weights.any():
                    values = state.fields(batch, Need.VALUE)[0][:, 0]
                    moment += np.einsum("gal,gl->a", values, weights)
                    total_saturation += weights.sum()
    return team.sum(moment), team.sum(total_saturation)


def mean(magnet: Energy, m: GFEFunction) -> Array:
    """Return ∫ Mₛ m / ∫ Mₛ, ``(3,)``."""
    space = inner(magnetisation(m).space)
    is_linear = space.factors[0].interpolation == "nonconforming"
    if is_linear and not space.team.is_shared:
        moment, total_saturation = _moment_by_nodes(magnet, m)
    else:
        moment, total_saturation = _moment_by_cells(magnet, m)
    if not total_saturation:
        raise ValueError(_NO_MAGNET)
    return moment / total_saturation


def _submesh(mesh: Any, cells: Array) -> Any:
    """Return the scikit-fem mesh of some `cells`, whose vertices keep their order in each cell."""
    corners = mesh.dofs.element_dofs[:, cells]
    used, renumbered = np.unique(corners, return_inverse=True)
    return type(mesh)(mesh.doflocs[:, used], renumbered.reshape(corners.shape), sort_t=False)


def _restriction(whole: GFESpace, is_magnetic: Array) -> _Restriction:
    """Return the space with the order and rule of `whole`, on the cells of the mask."""
    space = inner(whole)
    meshes = []
    for part in space.grid.parts:
        cells = is_magnetic[part.offset : part.offset + part.count]
        if cells.any():
            meshes.append(whole.placement.place(_submesh(part.basis.mesh, cells)))
    order = order_along_edges(space.bases[0].elem)
    subspace = GFESpace.lagrange(meshes, whole.manifold, order, space.factors[0].interpolation)
    _, nodes = KDTree(space.nodes.T).query(subspace.nodes.T)
    return _Restriction(is_magnetic.tobytes(), subspace, nodes)


def restricted(magnet: Energy, m: GFEFunction) -> GFEFunction:
    """Return m on the cells in which Mₛ is not zero. Successive states share their space."""
    space = inner(magnetisation(m, "restricted").space)
    is_magnetic = np.zeros(space.grid.count, bool)
    for material in materials_of(magnet):
        for batch, (saturation,) in _coefficients_by_batch(material, space, SATURATION):
            cells = batch.cells.ravel()[batch.by_cell(saturation).any(axis=1)]
            is_magnetic[cells + batch.part.offset] = True
    if is_magnetic.all():
        return m
    if not is_magnetic.any():
        raise ValueError(_NO_MAGNET)
    if space not in _RESTRICTIONS or _RESTRICTIONS[space].mask != is_magnetic.tobytes():
        _RESTRICTIONS[space] = _restriction(m.space, is_magnetic)
    restriction = _RESTRICTIONS[space]
    return restriction.space.function(m.values[restriction.nodes])


def _coarsest_spacing(material: Integral, space: Any) -> _NodeSpacing:
    """Return the spacing of the cell whose nodes are the most exchange lengths apart."""
    length_unit = material.integrand.length_unit
    on = material.on
    if length_unit != 1 and on is not None and space.grid.resolve(on)[0] != "subdomain":
        raise ValueError(f"With a length_unit, on= must be a subdomain. {on!r} is none.")
    batches = _coefficients_by_batch(material, space, *_LENGTH_COEFFICIENTS)
    coarsest = _NodeSpacing(0.0, 0.0, 0)
    with space.team.apart():
        for batch, (saturation, exchange, *anisotropies) in batches:
            shape_anisotropy = mu_0 * saturation**2 / 2
            if not material.integrand.stray_field:
                # Its exchange length is then only a hint, so cells of twice the size may pass.
                shape_anisotropy = shape_anisotropy / 4
            strongest = np.abs([shape_anisotropy, *anisotropies]).max(axis=0) * (saturation > 0)
            inverse_length = np.sqrt(strongest / np.where(exchange > 0, exchange, np.inf))
            sizes = np.ptp(batch.part.shape_points(batch.cells.ravel()), axis=1).max(axis=0)
            spacings = sizes * length_unit / order_along_edges(batch.part.basis.elem)
            ratios = spacings * batch.by_cell(inverse_length).max(axis=1)
            k = ratios.argmax()
            cell = batch.part.number(batch.cells.flat[k])
            coarsest = max(coarsest, _NodeSpacing(ratios[k], spacings[k], cell))
    return max(space.team.collect(coarsest))


def warn_once_of_lengths(material: Integral, users_space: GFESpace) -> None:
    """Warn of cells that are too large, and of a film that is too thick, once for each space."""
    space = inner(users_space)
    density = material.integrand
    checked = _CHECKED_SPACES.setdefault(density, WeakKeyDictionary())
    [term] = terms_of(material.form)
    given = [term.coefficients[name] for name in _LENGTH_COEFFICIENTS]
    if space in checked and all(map(operator.is_, checked[space], given)):  # `bind` may change them
        return
    coarsest = _coarsest_spacing(material, space)
    if coarsest.in_exchange_lengths > _COARSEST_SPACING:
        warn(
            f"The nodes of cell {coarsest.cell} are {coarsest.in_metres:.3g} m apart, far more "
            "than the exchange length, so walls and vortices are not resolved there. Refine the "
            "mesh. If it is not drawn in metres, give length_unit=, such as 1e-9 for nanometres."
        )
    length_unit, thickness = density.length_unit, getval(density.thickness)
    if thickness and thickness > _LARGEST_ASPECT_RATIO * length_unit * space.grid.diameter:
        width = length_unit * space.grid.diameter
        warn(
            f"The film is {thickness:.3g} m thick, but only {width:.3g} m wide. Give thickness= in "
            "metres, whatever the length_unit."
        )
    checked[space] = given
