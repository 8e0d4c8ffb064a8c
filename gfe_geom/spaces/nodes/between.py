"""The region of `Form.between`, as the user has given it. `pairs.py` finds its points in a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gfe_geom.spaces.mesh.grid import Name
from gfe_geom.spaces.nodes.regions import Points, interned, read_region


@dataclass(frozen=True)
class NodeList:
    """Nodes of a space by their indices, which count from the end if they are negative."""

    indices: tuple[int, ...]

    def __repr__(self) -> str:
        return f"node {self.indices[0]}" if len(self.indices) == 1 else f"{len(self.indices)} nodes"


End = Name | Points | NodeList


@dataclass(frozen=True)
class Between:
    """A region whose points each have a partner in `other`. It belongs to no mesh."""

    region: End
    other: End

    @property
    def count(self) -> int | None:
        """The number of points of `region`, if it is a list of points or nodes."""
        if isinstance(self.region, NodeList):
            return len(self.region.indices)
        return self.region.count if isinstance(self.region, Points) else None

    def __repr__(self) -> str:
        return f"{self.region!r} and {self.other!r}"


def _read_node_list(nodes: Any) -> NodeList:
    """Return the user's node indices, or raise."""
    indices = np.atleast_1d(nodes)
    if indices.dtype.kind not in "iu" or indices.ndim != 1 or not indices.size:
        raise TypeError(f"With by_index=True, between takes node indices, not {nodes!r}.")
    return NodeList(tuple(indices.tolist()))


def read_between(region: Any, other: Any, *, by_index: bool) -> Between:
    """Return the arguments of `Form.between` as a region."""
    if by_index:
        near, far = _read_node_list(region), _read_node_list(other)
        if len(near.indices) != len(far.indices):
            raise ValueError(
                f"With by_index=True, between pairs the nodes in order, but it has {near} on one "
                f"side and {far} on the other."
            )
        return interned(Between(near, far), len(near.indices))
    ends = []
    for given in (region, other):
        try:
            end = read_region(given)
        except TypeError:
            end = None
        if not isinstance(end, str | int | np.integer | Points):
            raise TypeError(
                "between takes the name of a boundary, subdomain or node set, or the coordinates "
                f"of points, not {given!r}."
            )
        ends.append(end)
    between = Between(*ends)
    return interned(between, between.count or 0)
