"""`RawMesh`, which every parser fills: points, cells of any dimension, and named groups.

A *kind* of cell is a key of `shapes.KINDS`, such as ``"triangle6"``. A *group* is a named set of
cells, and later becomes a subdomain, a boundary or a node set, according to their dimension.
Formats without groups store a number for each cell, its *tag*, in a cell array. A *label* is the
number that a file gives to a node or an element, as opposed to its index in our arrays.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gfe_geom.spaces.mesh.topology import row_keys

from .cursor import as_integers
from .shapes import KINDS, node_count
from .source import MeshFileError

#: Cell data that hold group numbers, in formats with no groups of their own. The first one wins.
TAG_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "cellentityids",
    "name_to_read",
    "cell_tags",
    "facet_tags",
    "materialids",
    "materialid",
    "material",
    "subdomains",
    "boundaries",
    "region",
)


class PeriodicLink(NamedTuple):
    """Nodes that a file declares to be periodic copies of others.

    Attributes
    ----------
    pairs : ndarray, shape (k, 2)
        Indices into the points: a copy, and its master.
    affine : ndarray, shape (4, 4), or None
        The map from the masters to their copies in homogeneous coordinates, if the file gives it.
    dim : int
        The dimension of the point, curve, surface or volume that is copied.
    """

    pairs: np.ndarray
    affine: np.ndarray | None
    dim: int


class CellArray(NamedTuple):
    """Cell data with one number for each cell, which are decoded only if they are needed.

    Attributes
    ----------
    load : callable
        Returns the values, shape (cells,).
    integer : bool
        Whether the file declares an integer type for them.
    """

    load: Callable[[], np.ndarray]
    integer: bool


def loaded(values: np.ndarray) -> CellArray:
    """Wrap values that are already in memory, shape (cells,), as a `CellArray`."""
    return CellArray(lambda: values, values.dtype.kind in "iu")


def by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each integer that occurs in `values`, in rising order, with its rising positions."""
    order = np.argsort(values, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(positions):
            yield int(values[positions[0]]), positions


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct rows of an integer array of shape (n, width).

    Return `first`, the index of the first occurrence of each distinct row, and `inverse` of shape
    (n,), such that ``rows[first][inverse]`` equals `rows`.
    """
    return np.unique(row_keys(rows), return_index=True, return_inverse=True)[1:]


def check_nodes(nodes: np.ndarray, count: int) -> np.ndarray:
    """Raise unless all `nodes` are indices into `count` points, and return them unchanged."""
    if ((nodes < 0) | (nodes >= count)).any():
        raise MeshFileError("a cell refers to a node that is not defined")
    return nodes


class LabelIndex:
    """The map from a file's labels to indices. Labels may be unsorted, with gaps of any size.

    Parameters
    ----------
    labels : ndarray, shape (n,)
        The label of each item, in the order of the file.
    what : str
        The name of an item in messages, such as "node".

    Attributes
    ----------
    labels : ndarray, shape (n,)
        The labels, sorted.
    order : ndarray, shape (n,)
        The index of the item that has each sorted label.
    """

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]
        self.what = what
        repeated = self.labels[1:][np.diff(self.labels) == 0]
        if len(repeated):
            raise MeshFileError(f"{what} {repeated[0]} is defined twice")

    def defines(self, labels: np.ndarray) -> np.ndarray:
        """Tell whether each label is defined, in the shape of `labels`."""
        return self.labels.searchsorted(labels) < self.labels.searchsorted(labels, "right")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        """Return the index of each label, in the shape of `labels`; raise if one is undefined."""
        found = np.searchsorted(self.labels, labels)
        missing = found == len(self.labels)
        if not missing.any():
            missing = self.labels[found] != labels
        if missing.any():
            raise MeshFileError(
                f"it refers to {self.what} {labels[missing][0]}, which is not defined"
            )
        return self.order[found]


class RawMesh:
    """The unchecked contents of a mesh file, with the nodes of each cell in VTK's order.

    Attributes
    ----------
    points : ndarray, shape (n, 1 to 3)
    counts : dict
        The number of cells of each kind that occurs.
    groups : list of (name, kind, rows)
        The rows index `cells(kind)`. A group is the union of all entries with its name.
    node_sets : dict
        Indices into `points`, by name.
    periodic_links : list of PeriodicLink
    requested_array : str or None
        The cell array that the user names with ``tags=``.
    tag_array : str or None
        The cell array whose values are used as tags.
    tag_names : dict
        The name of the group for each (dimension, tag). Any other group is named by its tag.
    array_names : list of str
        All cell arrays with one number for each cell.
    unused_arrays : list of str
        The other integer cell arrays, which ``tags=`` could have named.
    notes : list of str
        Sentences that `read_mesh` turns into warnings.
    """

    def __init__(self, requested_array: str | None, tag_array: str | None = None) -> None:
        self.requested_array = requested_array
        self.tag_array = tag_array
        self.tag_names: Mapping[tuple[int, int], str] = {}
        self.array_names = [tag_array] if tag_array else []
        self.points = np.empty((0, 3))
        self.groups: list[tuple[str, str, np.ndarray]] = []
        self.node_sets: dict[str, np.ndarray] = {}
        self.periodic_links: list[PeriodicLink] = []
        self.unused_arrays: list[str] = []
        self.notes: list[str] = []
        self.counts: dict[str, int] = {}
        self._blocks: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, kind: str, nodes: np.ndarray, tags: np.ndarray | None = None) -> np.ndarray:
        """Append cells of one kind, group them by tag, and return their rows in `cells(kind)`.

        `nodes` holds indices into `points`, shape (cells, nodes), and `tags` has shape (cells,).
        """
        rows = self.counts.get(kind, 0) + np.arange(len(nodes))
        if len(nodes):
            self._blocks[kind].append(nodes.reshape(len(nodes), node_count(kind)))
            self.counts[kind] = int(rows[-1]) + 1
        if tags is not None:
            for tag, members in by_value(tags):
                if self._is_group(tag):
                    name = self.tag_names.get((KINDS[kind].dim, tag)) or str(tag)
                    self.groups.append((name, kind, rows[members]))
        return rows

    def _is_group(self, tag: int) -> bool:
        """Tell whether a tag stands for a group, and is not the mark of untagged cells.

        That mark is 0 in Gmsh. Elsewhere it is any negative tag, unless the user chose the array.
        """
        if self.tag_array == "gmsh:physical":
            return tag > 0
        return tag >= 0 or self.tag_array == self.requested_array

    def choose_tags(
        self,
        arrays: Mapping[str, CellArray],
        extra_names: Sequence[str] = (),
        *,
        only_facets: bool = False,
    ) -> np.ndarray | None:
        """Set `tag_array` to one of `arrays` and return its values, or None if none holds tags.

        The choice is the user's `requested_array`, or else the first of `TAG_ARRAYS` and
        `extra_names` that holds whole numbers. The user's array holds materials, so a block of
        `only_facets` may lack it, and then falls back on the usual names.
        """
        spelling = {name.lower(): name for name in arrays}
        usual_names = [name.lower() for name in (*TAG_ARRAYS, *extra_names)]
        if self.requested_array is not None and self.requested_array in arrays:
            candidates = [self.requested_array]
        elif self.requested_array is None or only_facets:
            candidates = [spelling[name] for name in usual_names if name in spelling]
        else:
            candidates = []

        self.tag_array = None
        tags = None
        for name in candidates:
            values = arrays[name].load()
            if (values == np.floor(values)).all():
                self.tag_array = name
                tags = as_integers(values)
                break
            if name == self.requested_array:
                raise MeshFileError(
                    f"its cell array {name!r} must hold whole numbers to serve as tags"
                )

        new = [name for name in arrays if name not in self.array_names and name != "vtkGhostType"]
        self.array_names += new
        self.unused_arrays += [
            name for name in new if arrays[name].integer and name != self.tag_array
        ]
        return tags

    def set_pieces(self, points: list[np.ndarray]) -> None:
        """Set `points` from those of a file's pieces, and join the pieces at equal points.

        Each piece has its own copy of the points that it shares. The cells and node sets, which
        must already index the concatenated points, are made to use the first copy.
        """
        self.points = np.concatenate(points) if points else self.points
        if len(points) > 1:
            # `distinct_rows` takes integers, so each coordinate is replaced by its rank.
            ranks = np.unique(self.points, return_inverse=True)[1]
            first, inverse = distinct_rows(ranks.reshape(self.points.shape))
            for kind in self.counts:
                self._blocks[kind] = [first[inverse[self.cells(kind)]]]
            self.node_sets = {name: first[inverse[old]] for name, old in self.node_sets.items()}

    @property
    def dim(self) -> int:
        """The highest dimension among the cells so far."""
        return max((KINDS[kind].dim for kind in self.counts), default=0)

    def cells(self, kind: str) -> np.ndarray:
        """Return all cells of one kind, shape (cells, nodes)."""
        blocks = self._blocks[kind]
        if len(blocks) > 1:
            blocks[:] = [np.concatenate(blocks)]
        return blocks[0]
