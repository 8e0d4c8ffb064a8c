"""Where a magnet is, its mean, and what its mesh must be like."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from scipy.constants import mu_0
from scipy.spatial import KDTree

from gfe_geom.forms.coefficients import accept, look_up
from gfe_geom.forms.local import Term
from gfe_geom.forms.piecewise import ByName
from gfe_geom.functions.classes import GFEFunction, GFESpace, state_of
from gfe_geom.interpolation.base import Need
from gfe_geom.models.magnets.densities import NOT_A_SPHERE, Density
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State
from gfe_geom.spaces.subcells import order_along_edges

SATURATION = "saturation_magnetization"
EMPTY = f"{SATURATION} is zero everywhere, so there is no magnet."
_COARSE = 5  # exchange lengths between nodes
_PARTS: WeakKeyDictionary[Discretisation, tuple[bytes, GFESpace, Array]] = WeakKeyDictionary()


def materials_of(terms: Sequence[Term]) -> list[Any]:
    """The main term of each model in a sum."""
    return [t for t in terms if isinstance(t.function, Density) and t.function.is_material]


def beside(material: Term, function: Callable[..., Any], is_energy: bool, **given: Any) -> Term:
    """Another integrand with the region, weight, quadrature and coefficients of `material`."""
    accepted = {name: accept(name, value) for name, value in given.items()}
    return replace(
        material,
        function=function,
        is_energy=is_energy,
        coefficients={**material.coefficients, **accepted},
        verified=WeakKeyDictionary(),
        survey=None,
    )


def is_cellwise(term: Term) -> bool:
    """Whether Mₛ is constant in each cell. A function that jumps has other moments at the nodes."""
    saturation = term.coefficients[SATURATION]
    pieces = saturation.pieces.values() if isinstance(saturation, ByName) else [saturation]
    return not any(map(callable, pieces))


def magnetisation(m: GFEFunction, whole_for: str | None = None) -> State:
    """The inside of an argument that must be a field of unit vectors."""
    state = state_of(m, whole_for=whole_for)
    target = state.space.target
    if target.children or target.shape != (3,) or target.dim != 2:
        raise ValueError(NOT_A_SPHERE)
    return state


def _sampled(term: Term, space: Discretisation, *names: str) -> Iterator[tuple[Batch, Any]]:
    """Each batch of a term, with these coefficients ``(G, L)``."""
    for batch in space.quadrature(*term.region):
        found = (look_up(name, term.coefficients, space.grid, batch) for name in names)
        yield batch, [np.broadcast_to(each, batch.shape) for each in found]


def _apart(term: Term, space: Discretisation) -> AbstractContextManager[None]:
    """The block in which each rank may go through its own `_sampled` batches."""
    space.quadrature(*term.region)
    return space.team.apart()


def mean(terms: Sequence[Term], m: GFEFunction) -> Array:
    """∫ Mₛ m / ∫ Mₛ."""
    state, moment, total = magnetisation(m), np.zeros(3), 0.0
    for material in materials_of(terms):
        scale = material.weight * material.function.length_unit**state.space.grid.dim
        with _apart(material, state.space):
            for batch, (saturation,) in _sampled(material, state.space, SATURATION):
                weights = batch.counted(scale * batch.dx * saturation)
                if weights.any():
                    values = state.fields(batch, Need.VALUE)[0][:, 0]
                    moment += np.einsum("gal,gl->a", values, weights)
                    total += weights.sum()
    moment, total = state.space.team.sum(moment), state.space.team.sum(total)
    if not total:
        raise ValueError(EMPTY)
    return moment / total


def _submesh(mesh: Any, cells: Array) -> Any:
    corners = mesh.dofs.element_dofs[:, cells]
    used, renumbered = np.unique(corners, return_inverse=True)
    return type(mesh)(mesh.doflocs[:, used], renumbered.reshape(corners.shape), sort_t=False)


def restricted(terms: Sequence[Term], m: GFEFunction) -> GFEFunction:
    """m on the cells in which Mₛ is not zero. Successive states share their space."""
    space = magnetisation(m, "restricted").space
    chosen = np.zeros(space.grid.count, bool)
    for material in materials_of(terms):
        for batch, (saturation,) in _sampled(material, space, SATURATION):
            chosen[
                batch.cells.ravel()[batch.by_cell(saturation).any(axis=1)] + batch.part.offset
            ] = 1
    if chosen.all():
        return m
    if not chosen.any():
        raise ValueError(EMPTY)
    if space not in _PARTS or _PARTS[space][0] != chosen.tobytes():
        own = [(p.basis.mesh, chosen[p.offset : p.offset + p.count]) for p in space.grid.parts]
        meshes = [_submesh(mesh, cells) for mesh, cells in own if cells.any()]
        order, rule = order_along_edges(space.bases[0].elem), space.factors[0].interpolation
        part = GFESpace.lagrange(meshes, m.space.manifold, order, rule)
        _PARTS[space] = chosen.tobytes(), part, KDTree(space.nodes.T).query(part.nodes.T)[1]
    _, part, nodes = _PARTS[space]
    return part.function(m.values[nodes])


class Survey:
    """The `Term.survey` of a material. It warns once for each space."""

    def __init__(self, stray_field: bool) -> None:
        self.stray_field, self._seen = stray_field, WeakSet[Discretisation]()

    def __call__(self, term: Term, unknowns: Any) -> tuple[Array, Array]:
        space = unknowns.space
        if space not in self._seen:
            self._report_lengths(term, space)
            self._seen.add(space)
        matter, void = np.zeros((2, space.count), bool)
        with _apart(term, space):
            for batch, (saturation,) in _sampled(term, space, SATURATION):
                nodes = batch.nodes(space.factors[0].layout).swapaxes(1, 2)
                nodes, filled = (
                    nodes.reshape(batch.cells.size, -1),
                    batch.by_cell(saturation).any(axis=1),
                )
                matter[nodes[filled]], void[nodes[~filled]] = True, True
        return matter, void

    def _coarsest(self, term: Any, space: Discretisation) -> tuple[float, float, int]:
        """The greatest distance of nodes in exchange lengths, that in metres, and its cell."""
        unit, worst = term.function.length_unit, (0.0, 0.0, 0)
        if unit != 1 and term.on is not None and space.grid.resolve(term.on)[0] != "subdomain":
            raise ValueError(f"With a length_unit, on= must be a subdomain. {term.on!r} is none.")
        names = SATURATION, "exchange", "anisotropy", "cubic_anisotropy"
        for batch, (saturation, exchange, *anisotropies) in _sampled(term, space, *names):
            # Without the stray field its length is only a hint, so twice the size may pass.
            shape = mu_0 * saturation**2 / 2 / (1 if self.stray_field else 4)
            hardest = np.abs([shape, *anisotropies]).max(axis=0) * (saturation > 0)
            inverse = np.sqrt(hardest / np.where(exchange > 0, exchange, np.inf))
            sizes = np.ptp(batch.part.corners(batch.cells.ravel()), axis=1).max(axis=0)
            sizes = sizes * unit / order_along_edges(batch.part.basis.elem)
            ratios = sizes * batch.by_cell(inverse).max(axis=1)
            k = ratios.argmax()
            worst = max(worst, (ratios[k], sizes[k], batch.part.number(batch.cells.flat[k])))
        return worst

    def _report_lengths(self, term: Any, space: Discretisation) -> None:
        unit, thickness = term.function.length_unit, term.function.thickness
        with _apart(term, space):
            own = self._coarsest(term, space)
        worst = max(space.team.collect(own))
        if worst[0] > _COARSE:
            warn(
                f"The nodes of cell {worst[2]} are {worst[1]:.3g} m apart, far more than the "
                "exchange length, so walls and vortices are not resolved there. Refine the mesh. "
                "If it is not drawn in metres, give length_unit=, such as 1e-9 for nanometres."
            )
        if thickness and thickness > 100 * unit * space.grid.diameter:
            warn(
                f"The film is {thickness:.3g} m thick, but only {unit * space.grid.diameter:.3g} m "
                "wide. Give thickness= in metres, whatever the length_unit."
            )
