"""The classes of tied nodes, each with one *leader* that all others follow.

Pairs may form chains and cycles, as at a corner that is periodic twice. The connected components of
their graph are the classes. They are found for each factor, and on a flat one for each component,
since a `Tie` and a `Dirichlet` may act on only some. A class with a fixed node is led by that node.

In shapes, n counts all nodes, k the followers, and m the components on which a turn acts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.problems.following import turn_of
from gfe_geom.problems.pairing import NodePairs, named_node
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.mesh.topology import component_labels

_NO_TURN = 1e-6  # a turn whose entries differ from the identity's by less is none


class Links(NamedTuple):
    """k followers and their leaders, in some unknowns of one factor."""

    factor: int
    columns: Array  # of a node's dim unknowns: all of a curved factor, or some of a flat one
    followers: Array  # (k,)
    leaders: Array  # (k,)
    turns: Array | None  # (k, m, m): what turns a leader's value into its follower's, if anything

    def chosen(self, mask: Array) -> "Links":
        """Return the links in `mask`, ``(k,)``."""
        turns = None if self.turns is None else self.turns[mask]
        return Links(self.factor, self.columns, self.followers[mask], self.leaders[mask], turns)


class Classes(NamedTuple):
    """All links of a space. None of those in the lists is empty."""

    links: list[Links]  # those whose followers are eliminated
    redundant: list[Links]  # those between two fixed nodes that the user has tied
    loops: list[Links]  # from a leader to itself, with a turn: it lies on an axis of rotation


class _Edges(NamedTuple):
    """The pairs of one `NodePairs` that act on some columns, with the turn of those columns."""

    pairs: NodePairs
    turn: Array | None


def classes_of(space: Discretisation, all_pairs: list[NodePairs], free: Array) -> Classes:
    """Return the links for `all_pairs`, where Dirichlet conditions leave `free`, ``(n, dim)``."""
    classes = Classes([], [], [])
    for index, factor in enumerate(space.factors):
        fixed_in_factor = (~free[:, factor.steps]).sum(axis=1)
        for columns, edges in _column_groups(space, index, all_pairs):
            fixed = (~free[:, columns]).sum(axis=1)
            is_active = space.active[:, columns[0]]
            # A leader must have unknowns, and should be fixed in as many of them as any follower.
            links = _links(space, index, columns, edges, [fixed_in_factor, fixed, is_active])
            loops = _loops(links, edges)
            links = links.chosen(is_active[links.followers] & (links.followers != links.leaders))
            is_fixed = fixed[links.followers] == len(columns)
            _refuse_partly_fixed(space, links.followers[~is_fixed & (fixed[links.followers] > 0)])
            by_user = [each.pairs for each in edges if not each.pairs.of_mesh]
            is_by_user = np.isin(links.followers, _nodes_in(by_user))
            classes.links.append(links.chosen(~is_fixed))
            classes.redundant.append(links.chosen(is_fixed & is_by_user))
            classes.loops.append(loops.chosen(fixed[loops.leaders] < len(columns)))
    return Classes(*([each for each in kind if len(each.followers)] for kind in classes))


def _nodes_in(all_pairs: list[NodePairs]) -> Array:
    """Return the sorted nodes that occur in any of the pairs."""
    ends = [end for pairs in all_pairs for end in (pairs.nodes, pairs.others)]
    return np.unique(np.concatenate([np.empty(0, int), *ends]))


def _column_groups(
    space: Discretisation, index: int, all_pairs: list[NodePairs]
) -> Iterator[tuple[Array, list[_Edges]]]:
    """Yield the sets of a factor's columns that must have one leader, each with its pairs.

    On a flat factor they are single components, except for those that a turn mixes.
    """
    factor = space.factors[index]
    geometry = factor.geometry
    columns = np.arange(factor.steps.start, factor.steps.stop)
    edges = []
    for pairs in all_pairs:
        if np.isin(columns, pairs.columns).any():
            rotation = pairs.rotation
            turn = None if rotation is None else turn_of(geometry, rotation, space.grid.placement)
            edges.append(_Edges(pairs, turn))
    if not isinstance(geometry, FlatGeometry):
        if edges:
            yield columns, edges
        return
    turns = [np.abs(turn) > _NO_TURN for _, turn in edges if turn is not None]
    count, labels = connected_components(np.any([np.eye(len(columns)), *turns], axis=0))
    for label in range(count):
        group = labels == label
        acting = []
        for pairs, turn in edges:
            is_tied = np.isin(columns[group], pairs.columns)
            if is_tied.all():
                acting.append(_Edges(pairs, None if turn is None else turn[np.ix_(group, group)]))
            elif is_tied.any():
                raise NotImplementedError(
                    "A Tie acts on only some of the components that the turned periodic sides of "
                    "the mesh mix. Tie all of them."
                )
        if acting:
            yield columns[group], acting


def _links(
    space: Discretisation, index: int, columns: Array, edges: list[_Edges], ranks: list[Array]
) -> Links:
    """Return a link from each node of the `edges` to its leader, which may be itself.

    The leader has the highest `ranks` ``(n,)``, of which the last counts most.
    """
    nodes = _nodes_in([each.pairs for each in edges])
    firsts = nodes.searchsorted(np.concatenate([each.pairs.nodes for each in edges]))
    seconds = nodes.searchsorted(np.concatenate([each.pairs.others for each in edges]))
    labels = component_labels(len(nodes), firsts, seconds)
    _refuse_lone_nodes(space, index, nodes, labels)

    # Among equals, the user's `nodes` lead their `others`, and then the lowest index leads.
    never_follows = np.bincount(seconds[firsts != seconds], minlength=len(nodes)) == 0
    rising = np.lexsort([-nodes, never_follows, *(rank[nodes] for rank in ranks), labels])
    best = rising[np.searchsorted(labels[rising], np.unique(labels), side="right") - 1]
    leaders = nodes[best[labels]]
    return Links(index, columns, nodes, leaders, _turns_from_leaders(nodes, leaders, edges))


def _refuse_lone_nodes(space: Discretisation, index: int, nodes: Array, labels: Array) -> None:
    """Raise if only one node of a class has unknowns in the factor `index`.

    `labels` ``(k,)`` holds the class of each of the `nodes`.
    """
    is_active = space.active[nodes, space.factors[index].steps.start]
    is_alone = (np.bincount(labels, is_active) == 1) & (np.bincount(labels) > 1)
    lone_nodes = nodes[is_active & is_alone[labels]]
    if len(lone_nodes):
        raise ValueError(
            f"A Tie joins {named_node(space, lone_nodes[0])} only to nodes at which factor {index} "
            "has no unknowns, since its order is lower. Tie vertices to vertices, or choose "
            "another factor=."
        )


def _edge_turns(edges: list[_Edges]) -> list[Array] | None:
    """Return the turn of each of the `edges`, or None if all are the identity."""
    turns = [turn for _, turn in edges if turn is not None]
    if not any(np.abs(turn - np.eye(len(turn))).max() > _NO_TURN for turn in turns):
        return None
    return [np.eye(len(turns[0])) if turn is None else turn for _, turn in edges]


def _turns_from_leaders(nodes: Array, leaders: Array, edges: list[_Edges]) -> Array | None:
    """Return the product of the turns on a path from each node's leader to it, ``(k, m, m)``."""
    edge_turns = _edge_turns(edges)
    if edge_turns is None:
        return None
    turns = np.tile(np.eye(len(edge_turns[0])), (len(nodes), 1, 1))
    is_known = nodes == leaders
    while not is_known.all():
        for (pairs, _), turn in zip(edges, edge_turns, strict=True):
            firsts, seconds = nodes.searchsorted([pairs.nodes, pairs.others])
            for old, new, step in (firsts, seconds, turn), (seconds, firsts, turn.T):
                reaches = is_known[old] & ~is_known[new]
                turns[new[reaches]] = step @ turns[old[reaches]]
                is_known[new[reaches]] = True
    return turns


def _loops(links: Links, edges: list[_Edges]) -> Links:
    """Return a link from a leader to itself for each cycle of pairs that turns its value."""
    edge_turns = _edge_turns(edges)
    if links.turns is None or edge_turns is None:
        return links.chosen(np.zeros(len(links.leaders), bool))
    leaders = []
    turns = []
    for (pairs, _), turn in zip(edges, edge_turns, strict=True):
        firsts, seconds = links.followers.searchsorted([pairs.nodes, pairs.others])
        round_trips = links.turns[seconds].mT @ turn @ links.turns[firsts]
        is_turned = np.abs(round_trips - np.eye(len(turn))).max(axis=(1, 2)) > _NO_TURN
        leaders.append(links.leaders[firsts[is_turned]])
        turns.append(round_trips[is_turned])
    nodes = np.concatenate(leaders)
    return links._replace(followers=nodes, leaders=nodes, turns=np.concatenate(turns))


def axes_of(turns: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis, as rows, for each of the `turns` ``(k, m, m)``.

    The second result is the mask ``(k, m)`` of the rows that span the vectors which a turn keeps.
    """
    _, changes, directions = np.linalg.svd(turns - np.eye(turns.shape[1]))
    return directions, changes <= _NO_TURN


def _refuse_partly_fixed(space: Discretisation, nodes: Array) -> None:
    """Raise if there are `nodes`: followers that are fixed in some of their links' columns."""
    if len(nodes):
        node = nodes[0]
        raise NotImplementedError(
            f"A Dirichlet condition fixes {named_node(space, node)} in only some of the components "
            "that its turned periodic side mixes, and its partner too. Fix all of them, or give "
            "the directions by Symmetry."
        )
