"""Reaction forces and moments: the residual of a solution in the directions that are fixed.

In shapes, n counts all nodes and k the fixed ones. A node has dim unknowns, and a force m
components.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from gfe_geom.autodiff.outer import as_array, attach, is_traced, paused
from gfe_geom.forms.form import Energy, Residual, terms_of
from gfe_geom.forms.traced import vector_at
from gfe_geom.functions.classes import GFEFunction, tracked_of
from gfe_geom.problems.adjoint.conditions import free_part, refuse_traced_normals
from gfe_geom.problems.constraints.integral import Constraint
from gfe_geom.problems.constraints.restriction import constraints_of, eliminating
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.fixed import conditions_of, read_nodes
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.problems.planes import (
    DirectorPlanes,
    VectorPlanes,
    left_multiplication,
    slip_kind,
    unit_vectors,
)
from gfe_geom.problems.symmetry import gathered_normals
from gfe_geom.problems.unknowns import unknowns_of
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.norms import norm
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.constraints.active_set import ActiveSet
from gfe_geom.solvers.problem import Problem
from gfe_geom.solvers.scaling import Scaling, nodal_stiffness
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import Tracked, moves_of, plain_of, tracked
from gfe_geom.spaces.traced_maps import nodewise
from gfe_geom.spaces.variations import Variation

# A residual in the free directions below this fraction of the largest reaction hardly changes the
# reactions, so no Jacobian is assembled to judge it.
_NEGLIGIBLE_IMBALANCE = 1e-4
# A larger one is accepted if a Jacobi step would correct u by less than this, in scaled units.
_CONVERGED = 1e-10


@dataclass(frozen=True, repr=False)
class Reactions:
    """The result of `reactions`, for k nodes."""

    nodes: Array
    """Their indices, ``(k,)``."""
    forces: Array
    """``(k, m)``, on the first factor that is a vector, or else a scalar; zero if there is none."""
    moments: Array
    """``(k, 3)``, about x, y and z, on all directors, lines and rotations."""
    vectors: Array
    """``(k, *shape)``, on any manifold: the tangent vectors whose products with v are the work."""
    force: Array
    """The sum of `forces`, ``(m,)``."""
    moment: Array
    """The sum of `moments` and of the moments of `forces`, ``(3,)``."""

    def __repr__(self) -> str:
        force, moment = (
            np.array2string(getval(each), precision=6) for each in (self.force, self.moment)
        )
        return f"<Reactions at {len(self.nodes)} nodes: force {force}, moment {moment}>"


def reactions(
    form: Energy | Residual,
    u: GFEFunction,
    fixed: Any,
    *,
    on: Any = None,
    about: Any = None,
    positions: Array | None = None,
) -> Reactions:
    """Return the forces and moments that the supports exert on the solution `u`.

    They are what is left of the residual in the held directions, so they balance the loads exactly.
    An `Obstacle` is a support at the nodes that carry its force, and a `Constraint` is a load.
    At a tied node they are what the `Tie` exerts on it, so those of a joint cancel in the sum.

    Parameters
    ----------
    form, u, fixed
        The form with all its loads, its solution, and the conditions that it was solved with.
    on : node indices, scikit-fem dofs or a name, optional
        Only these of the fixed, tied or touching nodes. If all are supports, the nodes that are
        tied to them count too, since they are carried by them.
    about : point, optional
        The centre of the total moment; by default the origin.
    positions : array, ``(d, n)``, optional
        Where the forces act. By default the vector that they act on is taken for the position, as
        it is in rods and shells. If it is a small displacement, pass ``u.space.nodes``.

    Warns
    -----
    UserWarning
        If `u` is far from a solution, as when a load has been left out of `form`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [0]])
    >>> string = gfe.models.Harmonic() + gfe.Energy(lambda u, w: 8 * u[0], on=[0.25])
    >>> gfe.reactions(string, start, [0, 1]).forces
    array([[6.],
           [2.]])
    """
    if not isinstance(form, Energy | Residual):
        raise TypeError(f"reactions takes an Energy or a Residual, not {type(form).__name__}.")
    field = tracked_of(u, whole_for="reactions")
    state = plain_of(field)
    space = state.space
    with paused():
        unknowns = unknowns_of(state, eliminating(fixed))
        problem = FormProblem(form, unknowns)
        constraints = constraints_of(fixed, state, unknowns)
        active = ActiveSet(problem, constraints, state) if constraints else None
    refuse_traced_normals(unknowns)
    contact = _contact_forces(active, unknowns)
    touches = contact.any(axis=1, keepdims=True)
    is_tied = _tied_unknowns(unknowns)
    is_chosen = _chosen_unknowns(unknowns, on)
    is_held = (space.active & ~unknowns.free) | is_tied | touches
    nodes = np.flatnonzero((is_chosen & is_held).any(axis=1))
    if not len(nodes) and not constraints:
        raise ValueError("There are no reactions, since none of the nodes is fixed.")

    vector = vector_at(terms_of(form), field)
    if active is not None:
        vector = _with_pressures(vector, active, fixed, field, ~(is_tied | touches))
    residual = tracked(Variation(state, getval(vector)), moves_of(field), vector)

    def of_reaction(f: Callable[[State, Array], Array]) -> Array:
        """Return ``f(u, reaction)`` at the `nodes`, for a function that acts node by node."""

        def at_nodes(plain: Variation) -> Array:
            # At a tied node, the free part is a mean over several nodes, and zero for a solution.
            # At one that touches, it is the contact force.
            imbalance = free_part(unknowns, plain.state, plain.steps) * ~(is_tied | touches)
            return f(plain.state, (plain.steps - imbalance) * is_chosen)

        return nodewise(at_nodes, residual)[nodes]

    with paused():
        balanced = problem if active is None else active.problem
        _warn_if_unbalanced(balanced, unknowns, state, getval(vector) - contact)
    forces = of_reaction(lambda u, reaction: _forces(u, reaction)[0])
    moments = of_reaction(_moments)
    if positions is None:
        places = of_reaction(lambda u, reaction: _forces(u, reaction)[1])
    else:
        places = _read_positions(positions, space, forces.shape[1])[nodes]
    moment = _total_moment(moments, forces, places, about)
    vectors = of_reaction(State.vectors)
    return Reactions(nodes, forces, moments, vectors, forces.sum(axis=0), moment)


def _total_moment(moments: Array, forces: Array, places: Array, about: Any) -> Array:
    """Return the sum ``(3,)`` of `moments`, and of those of `forces` that act at `places`.

    `about` is the user's centre, or None for the origin.
    """
    centre = np.zeros(3) if about is None else as_array(about)
    if centre.shape not in [(2,), (3,)]:
        raise ValueError(f"about must be a point of two or three coordinates, not {about!r}.")
    total = moments.sum(axis=0)
    if forces.shape[1] not in (2, 3):
        return total
    lever_arms = _in_3d(places) - _in_3d(centre)
    return total + anp.cross(lever_arms, _in_3d(forces)).sum(axis=0)


def _contact_forces(active: ActiveSet | None, unknowns: NodalValues) -> Array:
    """Return the forces ``(n, dim)`` of the obstacles among the `active` rows."""
    if active is None:
        return np.zeros(unknowns.free.shape)
    return active.rows.whole_force(active.forces * ~active.rows.is_global)


def _with_pressures(
    residual: Traced, active: ActiveSet, fixed: Any, field: Tracked, is_balanced: Array
) -> Traced:
    """Return `residual` with the load −λ ∇c of each `Constraint`, for its multiplier λ.

    For a user's autograd, λ changes so that the free part stays zero where `is_balanced`.
    """
    gradients = [vector_at(terms_of(c.energy), field) for c in conditions_of(fixed, Constraint)]
    multipliers = active.forces[active.rows.is_global]
    for multiplier, gradient in zip(multipliers, gradients, strict=True):
        residual = residual - multiplier * gradient
    if not gradients or not is_traced(residual):
        return residual
    unknowns: Any = active.unknowns
    loads = np.array([getval(gradient) for gradient in gradients])
    free = np.array(
        [(free_part(unknowns, active.point, load) * is_balanced).ravel() for load in loads]
    )
    sizes = norm(free, axis=1)[:, None]
    sizes[sizes == 0] = 1
    fit = np.linalg.pinv(free / sizes).T / sizes

    def backward(adjoint: Array) -> list[Array]:
        works = loads.reshape(len(loads), -1) @ adjoint.ravel()
        return [adjoint - (works @ fit).reshape(adjoint.shape)]

    return attach(getval(residual), [residual], backward)


def _tied_unknowns(unknowns: NodalValues) -> Array:
    """Return the mask ``(n, dim)`` of the unknowns that follow or lead others."""
    leaders = unknowns.leaders
    if leaders is None:
        return np.zeros(unknowns.free.shape, bool)
    return np.transpose([np.bincount(column)[column] > 1 for column in leaders.T])


def _chosen_unknowns(unknowns: NodalValues, on: Any) -> Array:
    """Return the mask ``(n, dim)`` of the unknowns whose reactions count for the user's `on`."""
    if on is None:
        return np.ones(unknowns.free.shape, bool)
    space = unknowns.space
    nodes = read_nodes(space, on) % space.count
    chosen = np.zeros(unknowns.free.shape, bool)
    chosen[nodes] = True
    leaders = unknowns.leaders
    if leaders is None:
        return chosen
    is_support = space.active & ~unknowns.free_of_dirichlet
    for index, on_planes, _ in gathered_normals(space, list(unknowns.symmetries)):
        is_support[on_planes, space.factors[index].steps] = True
    if is_support[nodes].any(axis=1).all():
        for factor in space.factors:
            supports = nodes[is_support[nodes, factor.steps].any(axis=1)]
            for column in range(factor.steps.start, factor.steps.stop):
                chosen[:, column] |= np.isin(leaders[:, column], leaders[supports, column])
    return chosen


def _read_positions(positions: Array, space: Discretisation, components: int) -> Array:
    """Return the user's `positions` as rows ``(n, m)``, for forces with so many `components`."""
    places = as_array(positions).T
    if places.ndim != 2 or len(places) != space.count or places.shape[1] > 3:
        raise ValueError(f"positions must be of shape (d, {space.count}), with d at most 3.")
    if components == 3 and places.shape[1] == space.grid.coordinates:
        placement = space.grid.placement
        origin = placement.points(np.zeros((places.shape[1], 1))).T
        return origin + places @ placement.vectors(np.eye(places.shape[1])).T
    return places


def _in_3d(vectors: Array) -> Array:
    """Return `vectors`, with at most three components on their last axis, padded with zeros."""
    return vectors @ np.eye(vectors.shape[-1], 3)


def _forces(u: State, reaction: Array) -> tuple[Array, Array]:
    """Return the forces ``(n, m)`` in `reaction` ``(n, dim)``, and the values that they act on.

    They act on the first Euclidean factor that is no scalar, or else on the first scalar. Without
    either, both results are zero.
    """
    kinds = [slip_kind(factor.geometry) for factor in u.space.factors]
    sizes = {
        i: kind.components for i, kind in enumerate(kinds) if kind and kind.planes is VectorPlanes
    }
    if not sizes:
        return np.zeros((len(reaction), 3)), np.zeros((len(reaction), 3))
    vectors = [index for index, size in sizes.items() if size > 1]
    index = min(vectors or sizes)
    steps = reaction[:, u.space.factors[index].steps]
    return np.einsum("ka,kaA->kA", steps, u.tangents[index].coframes), u.points[index]


def _moments(u: State, reaction: Array) -> Array:
    """Return the moments ``(n, 3)`` in `reaction` ``(n, dim)``, about x, y and z.

    A moment is the virtual work per radian when all directors and rotations of a node are rotated
    about that axis.
    """
    moments = np.zeros((len(reaction), 3))
    nodes = np.flatnonzero(reaction.any(axis=1))
    for factor, tangents in zip(u.space.factors, u.tangents, strict=True):
        kind = slip_kind(factor.geometry)
        if kind is None or kind.planes is VectorPlanes or kind.components > 3:
            continue
        at = unit_vectors(tangents)
        q = at.lifted[nodes]
        steps = reaction[nodes, factor.steps] * at.geometry.scale**0.5
        force = np.einsum("ka,kaj->kj", steps, at.lifted_frames(nodes))  # on the unit vector q
        if kind.planes is DirectorPlanes or q.shape[1] == 2:
            moments[nodes] += np.cross(_in_3d(q), _in_3d(force))
        else:  # a rotation about the axis n moves a quaternion with the velocity n q / 2
            generators = left_multiplication(np.eye(3)) / 2
            moments[nodes] += np.einsum("ki,aij,kj->ka", force, generators, q)
    return moments


def _warn_if_unbalanced(problem: Problem, unknowns: NodalValues, u: State, whole: Array) -> None:
    """Warn if the `whole` residual of `u` has more in the free directions than a solver leaves."""
    imbalance = free_part(unknowns, u, whole)
    if not np.abs(imbalance).max() > _NEGLIGIBLE_IMBALANCE * np.abs(whole - imbalance).max():
        return
    _, residual, jacobian = problem.linearise(u)
    scaling = Scaling(unknowns, u, None, nodal_stiffness(unknowns, jacobian.sparse))
    if scaling.at_rounding(residual):
        return
    if scaling.error(residual / scaling.stiffness) > _CONVERGED:
        node = np.abs(residual).max(axis=1).argmax()
        warn(
            f"u is not in balance: {np.abs(residual).max():.3g} is left in a free direction of "
            f"node {node}. Pass the form with all its loads, and the same fixed= as to the solver."
        )
