"""What ties make of a start whose values differ at a pair of nodes.

Vectors and rotations keep the difference, and other values are made equal: see `following.py`. A
periodic mesh keeps only a jump that is the same all along a side, so a random start becomes
periodic.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.geometry.protocols.base import OFF_MANIFOLD, Geometry
from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.geometry.target import describe
from gfe_geom.problems.fixed import free_unknowns
from gfe_geom.problems.following import (
    follower_values,
    is_rotation,
    keeps_offset,
    step_maps,
    turn_of,
)
from gfe_geom.problems.leaders import Classes, Links, axes_of, classes_of
from gfe_geom.problems.pairing import NodePairs, named_node, pairs_of
from gfe_geom.problems.planes import matvec
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State

_ROUNDING = 1e-10  # of the largest value: what a user's function of the position may get wrong
_SAME_VALUE = 10 * OFF_MANIFOLD  # relative: two values may each be off the manifold, and be turned
_DOMINANT = 5  # a mean jump of so many times its scatter is a period with some noise on it
_FEWEST_FOR_NOISE = 8  # cells; on fewer, a smooth function cannot be told from noise


def _distances(geometry: Geometry, a: Array, b: Array) -> Array:
    """Return how far apart the packed values `a` and `b`, ``(k, A)``, are in their entries.

    Where several arrays stand for one point, the entries are those of the logarithm.
    """
    distances = np.abs(a - b).max(axis=1)
    differs = distances > 0
    if geometry.has_symmetry and differs.any():
        with np.errstate(all="ignore"), suppress(*REJECTED):
            at = geometry.at(a[differs])
            distances[differs] = np.abs(at.vectors(at.log(b[differs]))).max(axis=1)
    return distances


def are_apart(links: Links, expected: Array, u: State, moved_from: State | None = None) -> Array:
    """Return the mask ``(k,)`` of the followers in `u` that lack the `expected` values ``(k, A)``.

    A flat factor has no scale of its own. So its errors are relative to how far its values have
    `moved_from` an earlier state.
    """
    geometry = u.space.factors[links.factor].geometry
    points = u.points[links.factor]
    if isinstance(geometry, FlatGeometry) and moved_from is not None:
        move = np.abs(points - moved_from.points[links.factor]).max()
        tolerance = OFF_MANIFOLD * move + _ROUNDING * np.abs(points).max()
    else:
        tolerance = _SAME_VALUE * np.abs(points).max()
    return _distances(geometry, expected, points[links.followers]) > tolerance


def _check_equal(u: State, links: Links, advice: str) -> None:
    """Raise with this `advice` if the `links` make values equal that differ in `u`."""
    space = u.space
    geometry = space.factors[links.factor].geometry
    if keeps_offset(geometry):
        return
    expected = follower_values(geometry, u.points[links.factor][links.leaders], links.turns)
    is_wrong = are_apart(links, expected, u)
    if not is_wrong.any():
        return
    leader = links.leaders[is_wrong.argmax()]
    follower = links.followers[is_wrong.argmax()]
    name = describe(geometry.manifold)
    if leader == follower:
        raise ValueError(
            f"The periodic sides turn about {named_node(space, leader)}, so its value in {name} "
            "must lie along their axis. Turn it so, or cut the axis out of the mesh if a defect "
            "lies there."
        )
    raise ValueError(
        f"The tied values in {name} differ at {named_node(space, leader)} and "
        f"{named_node(space, follower)}. {advice}"
    )


def check_tied_values(u: State, classes: Classes, *, with_fixed: bool) -> None:
    """Raise if values of `u` differ that ties make equal; at two fixed nodes only `with_fixed`."""
    for links in classes.links + classes.loops:
        _check_equal(u, links, "Pass a solution of the problem with these ties.")
    if with_fixed:
        for links in classes.redundant:
            _check_equal(u, links, "Both are fixed: make them equal, or fix only one.")


class Equalisation(NamedTuple):
    """The map from a user's start to one that its ties admit.

    The followers of `links` get their leaders' values, after the leaders of `loops` have been put
    on their axes. A state that is so already is returned as the very object.
    """

    links: list[Links]
    loops: list[Links]

    def apply(self, state: State) -> State:
        """Return `state` with the values that the ties need."""
        if not self.links and not self.loops:
            return state
        points = [packed.copy() for packed in state.points]
        for links in self.loops + self.links:
            factor = state.space.factors[links.factor]
            values = points[links.factor]
            is_loop = np.array_equal(links.followers, links.leaders)
            if isinstance(factor.geometry, FlatGeometry):
                components = links.columns - factor.steps.start
                new = values[np.ix_(links.leaders, components)]
                if links.turns is not None:
                    new = matvec(_onto_axes(links.turns) if is_loop else links.turns, new)
                values[np.ix_(links.followers, components)] = new
            elif is_loop:
                values[links.leaders] = _along_axes(factor.geometry, values[links.leaders], links)
            else:
                leading = values[links.leaders]
                values[links.followers] = follower_values(factor.geometry, leading, links.turns)
        is_same = all(map(np.array_equal, points, state.points))
        return state if is_same else State(state.space, points)


def _onto_axes(turns: Array) -> Array:
    """Return the projectors ``(k, m, m)`` onto the vectors that the `turns` keep."""
    directions, is_axis = axes_of(turns)
    kept = directions * is_axis[..., None]
    return kept.mT @ kept


def _along_axes(geometry: Any, values: Array, loops: Links) -> Array:
    """Return the directors `values` ``(k, A)`` along the axes of `loops`, unless across them."""
    assert loops.turns is not None
    along = matvec(_onto_axes(loops.turns), geometry.lift(values))
    has_part = np.linalg.norm(along, axis=1) > OFF_MANIFOLD
    values = values.copy()
    values[has_part] = geometry.embed(geometry.normalize(along[has_part]))
    return values


class _Jump(NamedTuple):
    """What a start does across two sides, in some unknowns."""

    varies: bool  # whether the offset differs from pair to pair
    is_meant: bool  # whether it looks like a period or a mean strain, and not like an accident


def _is_noise(space: Discretisation, values: Array) -> bool:
    """Return whether the `values` ``(n, c)`` at neighbouring nodes are hardly correlated."""
    pattern = space.pattern
    rows = pattern.rows()
    differences = (values[rows] - values[pattern.columns])[rows != pattern.columns]
    return space.grid.count >= _FEWEST_FOR_NOISE and differences.std() > values.std()


def _flat_jump(start: State, links: Links, pairs: NodePairs, chosen: Array) -> _Jump:
    """Return the jump of a flat factor in the columns of `links`, across the `chosen` `pairs`."""
    space = start.space
    factor = space.factors[links.factor]
    components = links.columns - factor.steps.start
    values = start.points[links.factor][:, components]
    first = values[pairs.nodes[chosen]]
    spread = np.ptp(values, axis=0).max()
    rotation = pairs.rotation
    turn = None if rotation is None else turn_of(factor.geometry, rotation, space.grid.placement)
    is_turned = turn is not None and len(components) > 1
    if turn is not None:
        first = first @ turn[np.ix_(components, components)].T
    offsets = values[pairs.others[chosen]] - first
    scatter = np.ptp(offsets, axis=0).max()
    varies = scatter > OFF_MANIFOLD * spread + _ROUNDING * np.abs(values).max()
    is_meant = np.abs(offsets.mean(axis=0)).max() > _DOMINANT * scatter
    if is_turned and not spread:  # a constant vector, which the user does not mean to wind
        return _Jump(varies=True, is_meant=False)
    if len(offsets) == 1 and _is_noise(space, values):
        return _Jump(varies=True, is_meant=False)
    return _Jump(bool(varies), bool(is_meant))


def _curved_jump(start: State, links: Links, pairs: NodePairs, chosen: Array) -> _Jump:
    """Return the jump of rotations or rigid motions across the `chosen` `pairs`."""
    geometry = start.space.factors[links.factor].geometry
    if pairs.rotation is not None:  # rest frames may differ in any way
        return _Jump(varies=False, is_meant=True)
    points = start.points[links.factor]
    ends = points[pairs.nodes[chosen]], points[pairs.others[chosen]]
    firsts = [np.repeat(end[:1], len(end), axis=0) for end in ends]
    leading, following = map(geometry.at, firsts)
    maps = step_maps(geometry, firsts[0], firsts[1], None)
    expected = following.exp(matvec(maps, leading.log(ends[0])))
    error = np.abs(geometry.at(expected).log(ends[1])).max()
    scale = max(units.magnitude for units in following.units())
    return _Jump(bool(error > _SAME_VALUE * scale), is_meant=not is_rotation(geometry))


def _varying_jumps(
    start: State, links: Links, all_pairs: list[NodePairs], free: Array
) -> Iterator[tuple[NodePairs, _Jump]]:
    """Yield the periodic sides across which the offset in the columns of `links` varies."""
    space = start.space
    is_flat = isinstance(space.factors[links.factor].geometry, FlatGeometry)
    is_free: Any = free[:, links.columns].any(axis=1)
    for pairs in all_pairs:
        chosen = is_free[pairs.nodes] | is_free[pairs.others]
        gap = np.abs(space.nodes[:, pairs.nodes] - space.nodes[:, pairs.others]).max()
        is_periodic = pairs.are_sides and gap > OFF_MANIFOLD * space.grid.diameter
        if is_periodic and chosen.any() and np.isin(links.columns, pairs.columns).all():
            jump = (_flat_jump if is_flat else _curved_jump)(start, links, pairs, chosen)
            if jump.varies:
                yield pairs, jump


def _warn_of_varying_jump(space: Discretisation, index: int, pairs: NodePairs) -> None:
    """Warn that the factor `index` keeps a jump which varies along the sides of `pairs`."""
    warn(
        f"The start is not periodic in {describe(space.factors[index].geometry.manifold)}: its "
        f"jump between the sides of {named_node(space, pairs.nodes[0])} and "
        f"{named_node(space, pairs.others[0])} varies along them, and the solution keeps it. "
        "Start from a periodic function, plus any linear one. If the jump is meant, give Tie "
        "the pairs as indices."
    )


def equalisation(start: State, fixed: Any) -> Equalisation:
    """Return the map that gives `start` the values which its ties need.

    Warn where periodic sides keep an offset that varies along them.
    """
    space = start.space
    all_pairs = pairs_of(space, fixed)
    if not all_pairs:
        return Equalisation([], [])
    free = free_unknowns(space, fixed)
    classes = classes_of(space, all_pairs, free)
    equal = []
    varying = []
    for links in classes.links:
        if not keeps_offset(space.factors[links.factor].geometry):
            equal.append(links)
            continue
        jumps = list(_varying_jumps(start, links, all_pairs, free))
        on_mesh = [jump for pairs, jump in jumps if pairs.of_mesh]
        if on_mesh and not any(jump.is_meant for jump in on_mesh):
            equal.append(links)
        else:
            varying += [(links.factor, pairs) for pairs, _ in jumps]
    if varying:
        _warn_of_varying_jump(space, *varying[0])
    equal_columns = {links.columns[0] for links in equal}
    return Equalisation(equal, [each for each in classes.loops if each.columns[0] in equal_columns])


def tied_start(start: State, fixed: Any) -> State:
    """Return `start` with the values that its ties need. If it has them, it is the very object."""
    return equalisation(start, fixed).apply(start)
