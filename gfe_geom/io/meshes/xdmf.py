"""XDMF 2 and 3, with arrays in the XML, in HDF5 files or in binary files.

meshio 5.3 cannot serve here. It fails on a file with several grids, which is how boundaries are
stored, and on mixed cells of order 2, and it reads HDF5 arrays of any size.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from .facets import distinct_rows
from .raw import Names, RawMesh, node_count, tag_array
from .source import TRUNCATED, ByteOrder, Cursor, Limit, Unusable, beside, numbers, parse_xml, whole

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_POLYGONS = {3: "triangle", 4: "quad"}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.xdmf`` file: all its grids, and of a time series the first step."""
    root = parse_xml(data)
    if root.tag != "Xdmf":
        raise Unusable(f"it is XML of the kind {root.tag[:40]!r}, not XDMF")
    file, mesh = _File(root, path, limit), RawMesh()
    # A grid without a topology of its own only carries fields for another.
    grids = [
        g for d in root.iterfind("Domain") for g in _grids(d) if g.find("Topology") is not None
    ]
    points: list[np.ndarray] = []
    start = size = 0
    for grid in grids:
        geometry = grid.find("Geometry")
        if geometry is not None:  # otherwise it includes the points of the mesh before it
            points.append(file.points(geometry))
            start, size = start + size, len(points[-1])
        arrays = {a.get("Name", ""): a for a in grid.iterfind("Attribute[@Center='Cell']")}
        array = tag_array(list(arrays))
        if array is None and geometry is None and len(arrays) == 1:  # DOLFINx's mesh tags
            array = next(iter(arrays))
        tags = whole(file.array(arrays[array]).ravel()) if array else None
        for kind, nodes, cells in file.cells(grid.findall("Topology")[0]):
            if ((nodes < 0) | (nodes >= size)).any():
                raise Unusable("a cell refers to a node that is not defined")
            rows = mesh.add(kind, start + nodes)
            if tags is not None:
                mesh.tag(kind, rows, tags[cells], _names(grid), array)
    mesh.points = np.concatenate(points) if points else mesh.points
    if len(points) > 1:  # each grid has its own copy of the points that it shares
        first, labels = distinct_rows(mesh.points)
        for kind in mesh.counts:
            mesh.cells(kind)[:] = first[labels[mesh.cells(kind)]]
    return mesh


def _grids(parent: Element) -> Iterator[Element]:
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield grid
        yield from _grids(grid)


def _names(grid: Element) -> Names:
    """Return the names of groups, which meshio keeps as XML inside an Information element."""
    text = grid.findtext("Information", "").strip()
    entries = parse_xml(text.encode()).iter("map") if text.startswith("<main") else ()
    return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}


def _mixed(values: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Split a list in which each cell is its type, for some types its size, and its nodes."""
    view, position, count = values.data, 0, 0
    found: dict[str, list[tuple[int, int]]] = defaultdict(list)
    while position < len(view):
        code = view[position]
        kind = xdmf_idx_to_meshio_type.get(code, f"XDMF type {code}")
        if code in (1, 2, 3):
            position += 1
            kind = _POLYGONS.get(view[position], "polygon") if code == 3 else kind
            if view[position] != node_count(kind):
                raise Unusable(f"it has unsupported cells ({kind} with {view[position]} nodes)")
        found[kind].append((position + 1, count))
        position, count = position + 1 + node_count(kind), count + 1
    if position != len(view):
        raise Unusable(f"{TRUNCATED}: its last cell is incomplete")
    for kind, entries in found.items():
        starts, cells = np.array(entries).T
        yield kind, values[starts[:, None] + np.arange(node_count(kind))], cells


class _File:
    def __init__(self, root: Element, path: Path, limit: Limit) -> None:
        self.root, self.path, self.limit = root, path, limit

    def points(self, geometry: Element) -> np.ndarray:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            items = geometry.findall("DataItem")
            return np.stack([self.item(item).ravel() for item in items], axis=1)
        if layout not in ("X", "XY", "XYZ"):
            raise Unusable(f"its geometry is {layout[:40]!r}; save it as an unstructured grid")
        return self.array(geometry).reshape(-1, len(layout))

    def cells(self, topology: Element) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each kind of cell with its nodes and its positions in the grid."""
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name == "mixed":
            yield from _mixed(whole(self.array(topology).ravel()))
            return
        kind, size = _KINDS.get(name, name[:40]), int(topology.get("NodesPerElement", 0))
        kind = _POLYGONS.get(size, kind) if name == "polygon" else kind
        if node_count(kind) != (size or node_count(kind)):
            raise Unusable(f"it has unsupported cells ({kind} with {size} nodes)")
        nodes = whole(self.array(topology)).reshape(-1, node_count(kind))
        yield kind, nodes - int(topology.get("BaseOffset", 0)), np.arange(len(nodes))

    def array(self, parent: Element) -> np.ndarray:
        return self.item(parent.findall("DataItem")[0])

    def item(self, item: Element) -> np.ndarray:
        if reference := item.get("Reference"):
            xpath = (item.text or "" if reference == "XML" else reference).strip()
            item = self.root.findall(xpath.replace("/Xdmf", ".", 1))[0]
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise Unusable(f"its {item.get('ItemType')!r} array is unsupported; write it out")
        count = math.prod(map(int, item.attrib["Dimensions"].split()))
        storage, text = item.get("Format", "XML").upper(), item.text or ""
        self.limit.spend(8 * count)
        if storage == "XML":
            values = numbers(text.encode())
        elif storage == "BINARY":
            code = _NUMBER_TYPES[item.get("DataType", item.get("NumberType", "Float")).lower()]
            order: ByteOrder = ">" if item.get("Endian") == "Big" else "<"
            cursor = Cursor(self.limit.read(beside(self.path, text)), self.limit, order)
            cursor.take(int(item.get("Seek", 0)), "V1")
            values = cursor.take(count, f"{code}{int(item.get('Precision', 4))}")
        else:
            values = self.hdf5(text, count)
        if values.size != count:
            raise Unusable(f"{TRUNCATED}: it announces {count} numbers and holds {values.size}")
        return values

    def hdf5(self, address: str, count: int) -> np.ndarray:
        name, _, key = address.strip().rpartition(":")
        try:
            with h5py.File(beside(self.path, name), "r") as file:
                dataset = file[key]
                self.limit.check(max(dataset.nbytes, 8 * math.prod(dataset.chunks or ())))
                if dataset.size != count or dataset.dtype.kind not in "iuf":
                    raise Unusable(f"{key!r} in {name!r} does not hold {count} numbers")
                return dataset[()]
        except (OSError, KeyError, RuntimeError) as error:
            raise Unusable(f"{key!r} cannot be read from {name!r}: {error}") from None
