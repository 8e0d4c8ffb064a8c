"""The parser of XDMF 2 and 3 (``.xdmf``, ``.xmf``), with arrays in XML, HDF5 or binary files.

The format is specified in "XDMF Model and Format", https://www.xdmf.org. An XML file describes
grids, and each DataItem holds an array or says where it is. We read the Geometry and the Topology
of unstructured grids, and the Attributes that have one number for each cell. Structured topologies
and computed DataItems, such as hyperslabs, are refused. `xdmf_links.py` follows references and
includes, and `xdmf_sets.py` reads the named Sets.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from .cursor import Cursor, as_integers, parse_numbers
from .raw import CellArray, RawMesh, check_nodes
from .shapes import KINDS, node_count
from .source import TRUNCATED, MeshFileError, SizeLimit, parse_xml
from .xdmf_links import LinkedXML
from .xdmf_sets import GridRows, add_set

# For each kind, its code in a mixed topology and its names.
_TOPOLOGIES = {
    "vertex": (1, "polyvertex"),
    "line": (2, "polyline"),
    "polygon": (3, "polygon"),
    "triangle": (4, "triangle"),
    "quad": (5, "quadrilateral"),
    "tetra": (6, "tetrahedron"),
    "pyramid": (7, "pyramid"),
    "wedge": (8, "wedge"),
    "hexahedron": (9, "hexahedron"),
    "line3": (34, "edge_3"),
    "quad9": (35, "quadrilateral_9", "quad_9"),
    "triangle6": (36, "triangle_6", "tri_6"),
    "quad8": (37, "quadrilateral_8", "quad_8"),
    "tetra10": (38, "tetrahedron_10", "tet_10"),
    "hexahedron20": (48, "hexahedron_20", "hex_20"),
    "hexahedron27": (50, "hexahedron_27", "hex_27"),
}
_KINDS = {key: kind for kind, keys in _TOPOLOGIES.items() for key in keys}
# The codes after which a mixed topology gives the number of nodes: polyvertex, polyline, polygon.
_SIZED_CODES = (1, 2, 3)
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(data: bytes, path: Path, limit: SizeLimit, tags: str | None) -> RawMesh:
    """Read a ``.xdmf`` file: all its grids, and of a time series the first step."""
    root = parse_xml(data)
    if root.tag != "Xdmf":
        raise MeshFileError(f"it is XML of the kind {root.tag[:40]!r}, not XDMF")
    file = _XDMFReader(root, path, limit)
    mesh = RawMesh(tags)
    points: dict[Element, np.ndarray] = {}  # by Geometry
    first_point: dict[Element, int] = {}  # the index in the mesh of the first of them
    is_tagged: dict[tuple[Element, Element], bool] = {}  # by Topology and Geometry, once added
    added: dict[tuple[Element, Element], GridRows] = {}  # likewise
    keys: dict[Element, tuple[Element, Element]] = {}  # the Topology and Geometry of each grid
    for grid, topology, geometry in file.meshed_grids():
        keys[grid] = topology, geometry
        if geometry not in points:
            first_point[geometry] = sum(map(len, points.values()))
            points[geometry] = file.points(geometry)
        repeats_cells = (topology, geometry) in is_tagged
        if repeats_cells and (is_tagged[topology, geometry] or not file.cell_attributes(grid)):
            continue
        blocks = file.cells(topology)
        cell_tags = _choose_tags(file, mesh, grid, blocks)
        is_tagged[topology, geometry] = cell_tags is not None
        if repeats_cells and cell_tags is None:
            continue

        first = first_point[geometry]
        own_points = range(first, first + len(points[geometry]))
        added[topology, geometry] = _add_cells(mesh, topology, blocks, cell_tags, own_points)
    for grid in file.grids:
        _add_named_parts(file, mesh, grid, added[keys[grid]] if grid in keys else None)
    mesh.set_pieces(list(points.values()))
    reasons = list(dict.fromkeys(file.broken.values()))
    if reasons and not mesh.counts:
        raise MeshFileError(reasons[0])
    mesh.notes += [f"It is read without a part, since {reason}." for reason in reasons]
    mesh.notes = list(dict.fromkeys(mesh.notes))
    return mesh


def _add_cells(
    mesh: RawMesh,
    topology: Element,
    blocks: list[tuple[str, np.ndarray]],
    tags: np.ndarray | None,
    points: range,
) -> GridRows:
    """Add the `blocks` of a Topology to `mesh`, in which its Geometry has these `points`."""
    base = int(topology.get("BaseOffset", 0))
    added = GridRows(points, [])
    start = 0
    for kind, nodes in blocks:
        block_tags = None if tags is None else tags[start : start + len(nodes)]
        start += len(nodes)
        nodes = check_nodes(_reordered(mesh, topology, nodes) - base, len(points))
        added.blocks.append((kind, mesh.add(kind, points.start + nodes, block_tags)))
    return added


def _reordered(mesh: RawMesh, topology: Element, nodes: np.ndarray) -> np.ndarray:
    """Return `nodes` (cells, nodes) in the standard order, if the Topology states another Order.

    An Order could also be meant as its inverse, so `mesh` gets a note where the two differ.
    """
    text = topology.get("Order", "").strip()
    if not text:
        return nodes
    standard = list(range(nodes.shape[1]))
    order = [int(word) if word.isdecimal() else -1 for word in text.split()]
    note = None
    if sorted(order) != standard:
        note = f"is not applied, since it is no permutation of 0 to {standard[-1]}"
        order = standard
    elif [order[place] for place in order] != standard:
        note = "is taken to give the place in the file of each node of the standard order"
    if note:
        mesh.notes.append(f"Its Order {text[:80]!r} {note}.")
    return nodes[:, order]


def _add_named_parts(
    file: "_XDMFReader", mesh: RawMesh, grid: Element, rows: GridRows | None
) -> None:
    """Add the Sets of a grid, which has these `rows` in `mesh`. Note a grid that is a Subset."""
    for element in file.children(grid, "Set"):
        add_set(mesh, element, rows, partial(file.first_array, element))
    if grid.get("GridType", "").lower() == "subset" and grid.get("Section", "").lower() != "all":
        name = grid.get("Name", "")[:60]
        mesh.notes.append(f"Its Subset {name!r} is not read. Name its cells by a Set instead.")


def _choose_tags(
    file: "_XDMFReader", mesh: RawMesh, grid: Element, blocks: list[tuple[str, np.ndarray]]
) -> np.ndarray | None:
    """Return the tags of a grid's `blocks` of cells, or None, and give `mesh` their names."""
    attributes = file.cell_attributes(grid)
    arrays = file.cell_arrays(attributes, sum(len(nodes) for _, nodes in blocks))
    # DOLFINx writes mesh tags, under any name, as a grid with one attribute and its own cells on
    # the points of another.
    borrows_points = grid.find("Topology") is not None and grid.find("Geometry") is None
    extra_names = list(arrays) if borrows_points and len(attributes) == 1 else []
    only_facets = all(KINDS[kind].dim < mesh.dim for kind, _ in blocks)
    cell_tags = mesh.choose_tags(arrays, extra_names, only_facets=only_facets)
    mesh.tag_names = {} if cell_tags is None else _tag_names(grid)
    return cell_tags


def _tag_names(grid: Element) -> dict[tuple[int, int], str]:
    """Return the names of groups by (dimension, tag). meshio stores them as XML in Information."""
    text = grid.findtext("Information", "").strip()
    entries = parse_xml(text.encode()).iter("map") if text.startswith("<main") else ()
    return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}


def _size(item: Element) -> int:
    """Return the number of values that a DataItem announces."""
    return math.prod(map(int, item.get("Dimensions", "0").split()))


def _number_type(item: Element) -> str:
    """Return NumPy's letter for the number type of a DataItem: "f", "i" or "u"."""
    return _NUMBER_TYPES.get(item.get("DataType", item.get("NumberType", "")).lower(), "f")


def _kind(key: int | str, size: int) -> str:
    """Return the kind of cell for the code or name of a topology; raise if it is unsupported.

    `size` is the number of nodes that the file states, or 0 if it states none.
    """
    kind = _KINDS.get(key, f"XDMF type {str(key)[:40]}")
    if kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(size, kind)
    if size not in (0, node_count(kind)):
        raise MeshFileError(f"it has unsupported cells ({kind} with {size} nodes)")
    return kind


def _mixed_blocks(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return the kind and the nodes (cells, nodes) of each run of like cells in a mixed topology.

    In `values`, each cell is its code, for `_SIZED_CODES` its number of nodes, and its nodes.
    """
    view = values.data  # a memoryview is faster than NumPy for single items
    position = 0
    runs: list[tuple[str, list[int]]] = []  # the kind, and where the nodes of each cell begin
    while position + 1 < len(view):
        if view[position] in _SIZED_CODES:
            kind = _kind(view[position], size=view[position + 1])
            position += 2
        else:
            kind = _kind(view[position], size=0)
            position += 1
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(position)
        position += node_count(kind)
    if position != len(view):
        raise MeshFileError(f"{TRUNCATED}: its last cell is incomplete")
    return [
        (kind, values[np.add.outer(first_nodes, np.arange(node_count(kind)))])
        for kind, first_nodes in runs
    ]


class _XDMFReader(LinkedXML):
    """The grids of an XDMF file, and the loading of the arrays that they describe."""

    def __init__(self, root: Element, path: Path, limit: SizeLimit) -> None:
        super().__init__(root, path, limit)
        seen: set[Element] = set()
        domains = self.children(root, "Domain")
        self.grids = [grid for domain in domains for grid in self._grids(domain, seen)]

    def meshed_grids(self) -> Iterator[tuple[Element, Element, Element]]:
        """Yield each grid that has cells, with its Topology and its Geometry.

        A grid without a Geometry has the latest one. So has a grid whose link fits that one among
        several, or is broken while the file has no other.
        """
        grids = self.grids
        geometries = {geometry for grid in grids for geometry in self.children(grid, "Geometry")}
        latest = None
        for grid in grids:
            topology = next(self.children(grid, "Topology"), None)
            if topology is None:  # a collection, or fields without cells
                continue
            own = list(self.children(grid, "Geometry"))
            is_unclear = len(geometries) > 1 and any(element in self.broken for element in grid)
            if latest is None or (latest not in own if own else is_unclear):
                latest = self.child(grid, "Geometry")
            yield grid, topology, latest

    def _grids(self, parent: Element, seen: set[Element]) -> Iterator[Element]:
        """Yield the grids below `parent` that are not in `seen`, depth first, and add them to it.

        Of a time series, only the first counts.
        """
        is_series = parent.get("CollectionType") == "Temporal"
        for grid in islice(self.children(parent, "Grid"), 1 if is_series else None):
            if grid not in seen:
                seen.add(grid)
                yield grid
                yield from self._grids(grid, seen)

    def cell_attributes(self, grid: Element) -> list[Element]:
        """Return the Attributes of a grid that describe its cells."""
        return [item for item in self.children(grid, "Attribute") if item.get("Center") == "Cell"]

    def points(self, geometry: Element) -> np.ndarray:
        """Return the points (n, coordinates) of a Geometry: one array, or one for each axis."""
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise MeshFileError(f"its geometry is {layout[:40]!r}; save it as an unstructured grid")
        axes = layout.split("_")
        columns = [self.array(self.child(geometry, "DataItem", k)) for k in range(len(axes))]
        return np.stack(columns, axis=1).reshape(-1, len("".join(axes)))

    def cells(self, topology: Element) -> list[tuple[str, np.ndarray]]:
        """Return the cells of a Topology in blocks, each a kind and its nodes (cells, nodes)."""
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name == "mixed":
            return _mixed_blocks(as_integers(self.first_array(topology)))
        kind = _kind(name, int(topology.get("NodesPerElement", 0)))
        values = as_integers(self.first_array(topology))
        return [(kind, values.reshape(-1, node_count(kind)))]

    def cell_arrays(self, attributes: list[Element], cell_count: int) -> dict[str, CellArray]:
        """Return, by name, the `attributes` that have one number for each cell."""
        arrays = {}
        for attribute in attributes:
            item = next(self.children(attribute, "DataItem"), None)
            if item is not None and _size(item) == cell_count:
                load = partial(self.array, item)
                arrays[attribute.get("Name", "")] = CellArray(
                    load, integer=_number_type(item) in "iu"
                )
        return arrays

    def first_array(self, parent: Element) -> np.ndarray:
        """Return the numbers of the first DataItem of `parent`, flat."""
        return self.array(self.child(parent, "DataItem"))

    def array(self, item: Element) -> np.ndarray:
        """Return the numbers of a DataItem, flat, within the limit."""
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise MeshFileError(f"its {item.get('ItemType')!r} array is unsupported; write it out")
        count = _size(item)
        storage = item.get("Format", "XML").upper()
        text = item.text or ""
        self.limit.spend(8 * count)
        if storage == "BINARY":
            data = self.limit.read(self.file(item, text))[int(item.get("Seek", 0)) :]
            order = ">" if item.get("Endian") == "Big" else "<"
            cursor = Cursor(data, "numbers", self.limit, order)
            return cursor.array(count, _number_type(item) + item.get("Precision", "4"))
        values = parse_numbers(text.encode()) if storage == "XML" else self.hdf5(item, count)
        if len(values) != count:
            raise MeshFileError(
                f"{TRUNCATED}: an array holds more or fewer numbers than it announces"
            )
        return values

    def hdf5(self, item: Element, count: int) -> np.ndarray:
        """Return the `count` numbers, flat, of the HDF5 array that `item` names as "file:/key"."""
        import h5py

        name, _, key = (item.text or "").strip().rpartition(":")
        try:
            with h5py.File(self.file(item, name), "r") as file:
                dataset = file[key]
                self.limit.check(max(dataset.nbytes, 8 * math.prod(dataset.chunks or ())))
                if dataset.size != count or dataset.dtype.kind not in "iuf":
                    raise MeshFileError(f"{key!r} in {name!r} does not hold {count} numbers")
                return dataset[()].ravel()
        except KeyError:
            raise MeshFileError(f"it refers to {key!r} in {name!r}, which is missing") from None
        except (OSError, RuntimeError) as error:
            raise MeshFileError(f"{key!r} cannot be read from {name!r}: {error}") from None
