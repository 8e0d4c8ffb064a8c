"""XDMF 2 and 3, with arrays in the XML, in HDF5 files or in binary files."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from .cursor import Cursor, numbers, whole
from .raw import CellArray, RawMesh, check_nodes
from .shapes import KINDS, node_count
from .source import TRUNCATED, Limit, Unusable, beside, child, parse_xml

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
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(data: bytes, path: Path, limit: Limit, tags: str | None) -> RawMesh:
    """Read a ``.xdmf`` file: all its grids, and of a time series the first step."""
    root = parse_xml(data)
    if root.tag != "Xdmf":
        raise Unusable(f"it is XML of the kind {root.tag[:40]!r}, not XDMF")
    file, mesh = _File(root, path, limit), RawMesh(tags)
    points: list[np.ndarray] = []
    start = size = 0
    for grid in [grid for domain in root.iterfind("Domain") for grid in _grids(domain)]:
        geometry, topology = grid.find("Geometry"), grid.find("Topology")
        if topology is None:  # it only carries fields for another grid
            continue
        if geometry is not None:  # otherwise it includes the points of the mesh before it
            points.append(file.points(geometry))
            start, size = start + size, len(points[-1])
        blocks, base = file.cells(topology), int(topology.get("BaseOffset", 0))
        count = sum(len(nodes) for _, nodes in blocks)
        fields = grid.findall("Attribute[@Center='Cell']")
        arrays = {
            field.get("Name", ""): CellArray(partial(file.array, item), _type(item) in "iu")
            for field in fields
            if (item := field.find("DataItem")) is not None
            and (item.get("Reference") or _size(item) == count)
        }
        alone = list(arrays) if geometry is None and len(fields) == 1 else []  # DOLFINx's mesh tags
        values = mesh.choose(arrays, alone, all(KINDS[kind][0] < mesh.dim for kind, _ in blocks))
        mesh.names, end = {} if values is None else _names(grid), 0
        for kind, nodes in blocks:
            end += len(nodes)
            own = None if values is None else values.reshape(count)[end - len(nodes) : end]
            mesh.add(kind, start + check_nodes(nodes - base, size), own)
    mesh.set_pieces(points)
    return mesh


def _grids(parent: Element) -> Iterator[Element]:
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield grid
        yield from _grids(grid)


def _names(grid: Element) -> dict[tuple[int, int], str]:
    """Return the names of groups, which meshio keeps as XML inside an Information element."""
    text = grid.findtext("Information", "").strip()
    entries = parse_xml(text.encode()).iter("map") if text.startswith("<main") else ()
    return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}


def _size(item: Element) -> int:
    return math.prod(map(int, item.get("Dimensions", "0").split()))


def _type(item: Element) -> str:
    return _NUMBER_TYPES.get(item.get("DataType", item.get("NumberType", "")).lower(), "f")


def _kind(key: int | str, size: int) -> str:
    """Return the kind of a topology whose cells have `size` nodes, or 0 if that is not given."""
    kind = _KINDS.get(key, f"XDMF type {str(key)[:40]}")
    kind = {3: "triangle", 4: "quad"}.get(size, kind) if kind == "polygon" else kind
    if node_count(kind) != (size or node_count(kind)):
        raise Unusable(f"it has unsupported cells ({kind} with {size} nodes)")
    return kind


def _mixed(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Split a list in which each cell is its type, for some types its size, and its nodes."""
    view, position = values.data, 0
    runs: list[tuple[str, list[int]]] = []
    while position + 1 < len(view):
        sized = view[position] in (1, 2, 3)
        kind = _kind(view[position], view[position + 1] if sized else 0)
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(position + 1 + sized)
        position += 1 + sized + node_count(kind)
    if position != len(view):
        raise Unusable(f"{TRUNCATED}: its last cell is incomplete")
    return [(kind, values[np.add.outer(at, np.arange(node_count(kind)))]) for kind, at in runs]


class _File:
    def __init__(self, root: Element, path: Path, limit: Limit) -> None:
        self.root, self.path, self.limit = root, path, limit

    def points(self, geometry: Element) -> np.ndarray:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise Unusable(f"its geometry is {layout[:40]!r}; save it as an unstructured grid")
        axes = layout.split("_")
        columns = [self.array(child(geometry, f"DataItem[{k + 1}]")) for k in range(len(axes))]
        return np.stack(columns, axis=1).reshape(-1, len("".join(axes)))

    def cells(self, topology: Element) -> list[tuple[str, np.ndarray]]:
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        kind = name if name == "mixed" else _kind(name, int(topology.get("NodesPerElement", 0)))
        values = whole(self.array(child(topology, "DataItem")))
        return _mixed(values) if name == "mixed" else [(kind, values.reshape(-1, node_count(kind)))]

    def array(self, item: Element) -> np.ndarray:
        """Return the numbers of a DataItem, flat, within the limit."""
        if reference := item.get("Reference"):
            xpath = (item.text or "" if reference == "XML" else reference).strip()
            item = child(self.root, xpath.replace("/Xdmf", ".", 1))
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise Unusable(f"its {item.get('ItemType')!r} array is unsupported; write it out")
        count, storage, text = _size(item), item.get("Format", "XML").upper(), item.text or ""
        self.limit.spend(8 * count)
        if storage == "BINARY":
            data = self.limit.read(beside(self.path, text))[int(item.get("Seek", 0)) :]
            cursor = Cursor(
                data, "numbers", self.limit, ">" if item.get("Endian") == "Big" else "<"
            )
            return cursor.array(count, _type(item) + item.get("Precision", "4"))
        values = numbers(text.encode()) if storage == "XML" else self.hdf5(text, count)
        if len(values) != count:
            raise Unusable(f"{TRUNCATED}: an array holds more or fewer numbers than it announces")
        return values

    def hdf5(self, address: str, count: int) -> np.ndarray:
        import h5py

        name, _, key = address.strip().rpartition(":")
        try:
            with h5py.File(beside(self.path, name), "r") as file:
                dataset = file[key]
                self.limit.check(max(dataset.nbytes, 8 * math.prod(dataset.chunks or ())))
                if dataset.size != count or dataset.dtype.kind not in "iuf":
                    raise Unusable(f"{key!r} in {name!r} does not hold {count} numbers")
                return dataset[()].ravel()
        except KeyError:
            raise Unusable(f"it refers to {key!r} in {name!r}, which is missing") from None
        except (OSError, RuntimeError) as error:
            raise Unusable(f"{key!r} cannot be read from {name!r}: {error}") from None
