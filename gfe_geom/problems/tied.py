"""The unknowns of a solver under ties, which the user states by `Tie` or by a periodic mesh.

A follower is not free. In a solver's step, its entries are its motion relative to its leader, which
is zero. `linear/folding.py` converts between those steps and the assembler's. The slip conditions
of a follower pass to its leader. See docs/theory.md#ties.

In shapes, n counts all nodes and k the links. A node has dim unknowns, and a normal m components.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.linear.folding import Folding
from gfe_geom.linear.operator import Action
from gfe_geom.problems.fixed import Boundary, Symmetry, free_unknowns
from gfe_geom.problems.following import follower_values, is_rotation, keeps_offset, step_maps
from gfe_geom.problems.leaders import Links, axes_of, classes_of
from gfe_geom.problems.pairing import NodePairs, named_node
from gfe_geom.problems.planes import PARALLEL, matvec, slip_kind
from gfe_geom.problems.symmetry import SlipValues, gathered_normals, merged_planes
from gfe_geom.problems.tied_start import are_apart, check_tied_values
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem
from gfe_geom.spaces.state import State


def _maps(links: Links, point: State) -> Array:
    """Return the matrices from the leaders' steps to the followers', in the links' columns."""
    geometry = point.space.factors[links.factor].geometry
    if isinstance(geometry, FlatGeometry):
        identity = np.tile(np.eye(len(links.columns)), (len(links.leaders), 1, 1))
        return identity if links.turns is None else links.turns
    points = point.points[links.factor]
    return step_maps(geometry, points[links.leaders], points[links.followers], links.turns)


def _is_turned(links: Links, point: State) -> bool:
    """Return whether the ambient vectors of followers differ from those of their leaders."""
    if links.turns is not None:
        return True
    if isinstance(point.space.factors[links.factor].geometry, FlatGeometry):
        return False
    return bool(are_apart(links, point.points[links.factor][links.leaders], point).any())


def _followed(links: Links, old: State, new: State) -> Array:
    """Return the values ``(k, A)`` that the followers reach from `old` as the leaders go to `new`.

    The components of a flat factor that the links leave alone are those of `new`.
    """
    factor = old.space.factors[links.factor]
    geometry = factor.geometry
    before = old.points[links.factor]
    after = new.points[links.factor]
    if not keeps_offset(geometry):
        return follower_values(geometry, after[links.leaders], links.turns)
    if isinstance(geometry, FlatGeometry):
        components = links.columns - factor.steps.start
        steps = (after[links.leaders] - before[links.leaders])[:, components]
        values = after[links.followers]
        values[:, components] = before[links.followers][:, components]
        values[:, components] += matvec(_maps(links, old), steps)
        return values
    steps = geometry.at(before[links.leaders]).log(after[links.leaders])
    values = geometry.at(before[links.followers]).exp(matvec(_maps(links, old), steps))
    has_moved = (after[links.leaders] != before[links.leaders]).any(axis=1, keepdims=True)
    return np.where(has_moved, values, before[links.followers])


class TiedValues(SlipValues):
    """Nodal values with ties, and with any slip conditions.

    Attributes
    ----------
    classes : Classes
        Which nodes follow which, in each factor.
    leaders : array, ``(n, dim)``
        The node that each unknown follows, or else its own.
    has_turned_ties : bool
        Whether any follower moves by other ambient vectors than its leader does.
    folding : Folding
        The elimination of the followers, with one link for each follower and leader.
    follows : mask, ``(n, dim)``
        The unknowns that are eliminated, in the geometry's frames.
    shares : array, ``(n, dim)``
        One over the number of nodes that each unknown moves.
    """

    def __init__(
        self,
        start: State,
        dirichlet: Any,
        symmetries: list[Symmetry],
        boundary: Boundary | None,
        all_pairs: list[NodePairs],
    ) -> None:
        space = start.space
        self.classes = classes_of(space, all_pairs, free_unknowns(space, dirichlet))
        check_tied_values(start, self.classes, with_fixed=boundary is None)
        own = np.repeat(np.arange(space.count)[:, None], space.target.dim, axis=1)
        leaders = own.copy()
        for links in self.classes.links:
            leaders[links.followers[:, None], links.columns] = links.leaders[:, None]
        self.leaders: Array = leaders
        self.follows = leaders != own
        self.has_turned_ties = any(_is_turned(links, start) for links in self.classes.links)
        sizes = [np.bincount(column, minlength=space.count) for column in leaders.T]
        self.shares = 1 / np.maximum(np.transpose(sizes), 1)

        keys = np.unique((own * space.count + leaders)[self.follows])
        self.folding = Folding(*np.divmod(keys, space.count))
        self._rows = [  # for each of ``classes.links``, its rows among the links of `folding`
            keys.searchsorted(links.followers * space.count + links.leaders)
            for links in self.classes.links
        ]
        self._link_maps: WeakKeyDictionary[State, Array] = WeakKeyDictionary()
        super().__init__(start, dirichlet, symmetries, boundary)

    def _free_but_for_planes(self) -> Array:
        return self.free_of_dirichlet & ~self.follows

    def _normals(self) -> Iterator[tuple[int, Array, Array]]:
        """Return the slip planes, all at leaders: those of their class, and those of any axis."""
        planes_of: dict[int, list[tuple[Array, Array]]] = {}
        for index, nodes, normals in gathered_normals(self.space, list(self.symmetries)):
            for plane in normals.swapaxes(0, 1):
                has_plane = plane.any(axis=1)
                moved = self._passed_to_leaders(index, nodes[has_plane], plane[has_plane])
                planes_of.setdefault(index, []).extend(_without_repeated_nodes(*moved))
        for loops in self.classes.loops:
            for normals in self._normals_on_axis(loops):
                planes = _without_repeated_nodes(loops.leaders, normals)
                planes_of.setdefault(loops.factor, []).extend(planes)
        return merged_planes(planes_of)

    def _leaders_along(self, columns: slice, nodes: Array, normals: Array) -> Array:
        """Return the leaders of `nodes` in those `columns` of a flat factor that a normal has.

        Each component may have another leader. Raises unless those of each normal agree.
        """
        leaders = self.leaders[nodes, columns]
        matters = (np.abs(normals) > PARALLEL) & self.free_of_dirichlet[nodes, columns]
        rows = np.arange(len(nodes))
        first = matters.argmax(axis=1)
        chosen = np.where(matters.any(axis=1), leaders[rows, first], nodes)
        has_other_leader = leaders != chosen[:, None]
        shares = self.shares[chosen, columns]
        is_free = self.free_of_dirichlet[chosen, columns]
        has_other_class = is_free & (shares != shares[rows, first, None])
        is_wrong = (matters & (has_other_leader | has_other_class)).any(axis=1)
        if is_wrong.any():
            node = nodes[is_wrong.argmax()]
            raise NotImplementedError(
                f"The normal of a Symmetry at {named_node(self.space, node)} has components "
                "that a Tie joins to different nodes, or to none. Tie all of them alike."
            )
        return chosen

    def _passed_to_leaders(self, index: int, nodes: Array, normals: Array) -> tuple[Array, Array]:
        """Return the leaders of `nodes` on one factor, and the `normals` ``(k, m)`` turned back."""
        factor = self.space.factors[index]
        is_flat = isinstance(factor.geometry, FlatGeometry)
        if is_flat:
            chosen = self._leaders_along(factor.steps, nodes, normals)
        else:
            chosen = self.leaders[nodes, factor.steps.start]
        normals = normals.copy()
        for links in self.classes.links:
            if links.factor == index and links.turns is not None:
                is_moved = np.isin(nodes, links.followers) & (chosen != nodes)
                turns = links.turns[links.followers.searchsorted(nodes[is_moved])]
                tied = links.columns - factor.steps.start if is_flat else range(normals.shape[1])
                entries = np.ix_(is_moved, tied)
                normals[entries] = matvec(turns.mT, normals[entries])
        return chosen, normals

    def _normals_on_axis(self, loops: Links) -> Array:
        """Return the normals ``(planes, k, m)`` that leave only the motions which a turn keeps.

        A vector or director may move along the axis, and a rotation may turn about it.
        """
        assert loops.turns is not None
        factor = self.space.factors[loops.factor]
        directions, is_axis = axes_of(loops.turns)
        is_normal = is_axis if is_rotation(factor.geometry) else ~is_axis
        normals = (directions * is_normal[..., None]).swapaxes(0, 1)
        if not isinstance(factor.geometry, FlatGeometry):
            return normals
        kind: Any = slip_kind(factor.geometry)
        return normals @ np.eye(kind.components)[loops.columns - factor.steps.start]

    def link_maps(self, point: State) -> Array:
        """Return the `blocks` of `folding`, ``(k, dim, dim)``, cached while `point` lives."""
        if point not in self._link_maps:
            dim = self.space.target.dim
            blocks = np.zeros((len(self.folding.followers), dim, dim))
            for links, rows in zip(self.classes.links, self._rows, strict=True):
                blocks[np.ix_(rows, links.columns, links.columns)] = _maps(links, point)
            self._link_maps[point] = blocks
        return self._link_maps[point]

    def hold(self, nodes: Array) -> None:
        """Fix the mask `nodes`, ``(n,)`` or ``(n, dim)``, except for the leaders of others."""
        held = np.broadcast_to(nodes.reshape(len(nodes), -1), self.leaders.shape).copy()
        moving = np.nonzero(~held)
        held[self.leaders[moving], moving[1]] = False
        super().hold(held)

    def rotated(self, point: State, steps: Array) -> Array:
        return super().rotated(point, self.folding.spread(-self.link_maps(point), steps))

    def unrotated(self, point: State, steps: Array) -> Array:
        steps = super().unrotated(point, steps) * ~self.follows
        return self.folding.spread(self.link_maps(point), steps)

    def restricted(self, point: State, vector: Array) -> Array:
        return super().rotated(point, self.folding.fold(self.link_maps(point), vector)) * self.free

    def unrestricted(self, point: State, vector: Array) -> Array:
        return self.folding.fold(-self.link_maps(point), super().unrotated(point, vector))

    def projected(self, point: State, steps: Array) -> Array:
        means = self.shares * self.folding.fold(self.link_maps(point), steps)
        return super().rotated(point, means) * self.free

    def restricted_system(self, point: State, whole: LinearSystem) -> LinearSystem:
        blocks = self.link_maps(point)
        folding = self.folding

        def folded(action: Action, steps: Array) -> Array:
            return folding.fold(blocks, action(folding.spread(blocks, steps)))

        jacobian = whole.jacobian._replace(
            sparse=folding.fold_matrix(blocks, whole.jacobian.sparse),
            applied=tuple(partial(folded, action) for action in whole.jacobian.applied),
        )
        system = LinearSystem(whole.energy, folding.fold(blocks, whole.residual), jacobian)
        return super().restricted_system(point, system)

    def exp(self, point: State, steps: Array) -> State:
        moved = super().exp(point, steps)
        for links in self.classes.links:
            if not keeps_offset(self.space.factors[links.factor].geometry):
                moved.points[links.factor][links.followers] = _followed(links, point, moved)
        return moved

    def log(self, point: State, other: State) -> Array:
        steps = point.log(other, self.logs) * ~self.follows
        return super().rotated(point, steps) * self.movable

    def transport(self, point: State, steps: Array, other: State) -> Array:
        transported = point.transport(super().unrotated(point, steps) * ~self.follows, other)
        return super().rotated(other, transported) * self.movable

    def logs(self, index: int, at: Any, targets: Array) -> Array:
        steps = super().logs(index, at, targets)
        for links in self.classes.links:
            if links.factor == index and index in self.directors:  # a leader may be on a plane
                values = at.points[links.leaders], at.points[links.followers]
                maps = step_maps(at.geometry, *values, links.turns)
                steps[links.followers] = matvec(maps, steps[links.leaders])
        return steps

    def _with_followers(self, old: State, new: State) -> State:
        """Return `new`, in which only leaders have moved from `old`, with their followers moved."""
        result = State(self.space, [points.copy() for points in new.points])
        for links in self.classes.links:
            result.points[links.factor][links.followers] = _followed(links, old, result)
        return result

    def impose_unchecked(self, point: State, when: float) -> State:
        imposed = super().impose(point, when)
        return point if imposed is point else self._with_followers(point, imposed)

    def impose(self, point: State, when: float) -> State:
        imposed = self.impose_unchecked(point, when)
        if imposed is point:
            return point
        for links in self.classes.redundant:
            expected = _followed(links, point, imposed)
            is_wrong = are_apart(links, expected, imposed, moved_from=point)
            if is_wrong.any():
                row = is_wrong.argmax()
                raise ValueError(
                    f"boundary= contradicts a Tie at {when:.6g}: it does not move "
                    f"{named_node(self.space, links.followers[row])} as it moves "
                    f"{named_node(self.space, links.leaders[row])}. Fix only one of the two, or "
                    "leave this pair out of the Tie."
                )
        return imposed

    def _with_dirichlet_values(self, point: State, held: State) -> State:
        return self._with_followers(point, super()._with_dirichlet_values(point, held))


def _without_repeated_nodes(nodes: Array, normals: Array) -> Iterator[tuple[Array, Array]]:
    """Yield `nodes` ``(k,)`` and their `normals` in groups, in each of which a node occurs once.

    Equal normals of a node count once, since the leader of a whole face may get very many.
    """
    rounded = np.round(normals / PARALLEL) + 0.0  # the sum removes the sign of a zero
    _, rows = np.unique(np.column_stack([nodes, rounded]), axis=0, return_index=True)
    rows = rows[normals[rows].any(axis=1)]
    ranks = np.arange(len(rows)) - np.searchsorted(nodes[rows], nodes[rows])
    for rank in np.unique(ranks):
        yield nodes[rows[ranks == rank]], normals[rows[ranks == rank]]
