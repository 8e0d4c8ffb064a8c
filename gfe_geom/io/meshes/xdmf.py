"""XDMF 2 and 3: meshio reads each grid, with arrays in the XML, in HDF5 files or in binary files.

It is given one grid at a time, since it refuses a file with several, which is how boundaries and
time series are stored.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np
from meshio import CellBlock
from meshio.xdmf import main
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from .guard import Lookup, Stream, guarded
from .raw import Names, RawMesh, check_nodes, node_count, tag_array
from .source import TRUNCATED, ByteOrder, Limit, Unusable, beside, parse_xml, whole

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
        geometry, topology = grid.find("Geometry"), grid.findall("Topology")[0]
        arrays = {a.get("Name", ""): a for a in grid.iterfind("Attribute[@Center='Cell']")}
        array = tag_array(list(arrays))
        if array is None and geometry is None and len(arrays) == 1:  # DOLFINx's mesh tags
            array = next(iter(arrays))
        result = file.grid(geometry, topology, arrays[array] if array else None)
        if geometry is not None:  # otherwise it includes the points of the mesh before it
            points.append(result.points)
            start, size = start + size, len(points[-1])
        names, base = _names(grid), int(topology.get("BaseOffset", 0))
        for k, block in enumerate(result.cells):
            rows = mesh.add(block.type, start + check_nodes(whole(block.data) - base, size))
            if array:
                tags = whole(result.cell_data["tags"][k]).reshape(len(rows))
                mesh.tag(block.type, rows, tags, names, array)
    mesh.points = np.concatenate(points) if points else mesh.points
    if len(points) > 1:
        mesh.join_points()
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


def _mixed(data: np.ndarray) -> list[CellBlock]:
    """Split a list in which each cell is its type, for some types its size, and its nodes.

    meshio's own version fails on vertices, polygons and cells of order 2.
    """
    values = whole(data.ravel())
    view, position = values.data, 0
    runs: list[tuple[str, list[int]]] = []
    while position < len(view):
        code = view[position]
        kind = xdmf_idx_to_meshio_type.get(code, f"XDMF type {code}")
        if code in (1, 2, 3):
            position += 1
            kind = _POLYGONS.get(view[position], "polygon") if code == 3 else kind
            if view[position] != node_count(kind):
                raise Unusable(f"it has unsupported cells ({kind} with {view[position]} nodes)")
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(position + 1)
        position += 1 + node_count(kind)
    if position != len(view):
        raise Unusable(f"{TRUNCATED}: its last cell is incomplete")
    return [CellBlock(k, values[np.add.outer(at, np.arange(node_count(k)))]) for k, at in runs]


def _kind(topology: Element) -> str:
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name == "mixed":
        return "Mixed"
    kind, size = _KINDS.get(name, name[:40]), int(topology.get("NodesPerElement", 0))
    kind = _POLYGONS.get(size, kind) if name == "polygon" else kind
    if node_count(kind) != (size or node_count(kind)):
        raise Unusable(f"it has unsupported cells ({kind} with {size} nodes)")
    return kind


class _File:
    def __init__(self, root: Element, path: Path, limit: Limit) -> None:
        self.root, self.path, self.limit = root, path, limit
        self.module = guarded(
            main,
            translate_mixed_cells=_mixed,
            xdmf_to_meshio_type=Lookup(str),
            xdmf_to_numpy_type=Lookup(lambda key: _NUMBER_TYPES[key[0].lower()] + key[1]),
        )
        self.reader = self.module.XdmfReader(path)
        self.read_item, self.reader._read_data_item = self.reader._read_data_item, self.columns

    def grid(self, geometry: Element | None, topology: Element, tags: Element | None) -> Any:
        """Show meshio a grid with only these parts, spelt as it expects."""
        root = Element("Xdmf")
        grid = SubElement(SubElement(root, "Domain"), "Grid")

        def add(tag: str, source: Element, width: int, items: int = 1, **attributes: str) -> None:
            part = SubElement(SubElement(grid, tag, attributes), "Columns", width=str(width))
            part.extend(source.findall("DataItem")[:items])

        if geometry is not None:
            layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
            if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
                raise Unusable(f"its geometry is {layout[:40]!r}; save it as an unstructured grid")
            axes = layout.split("_")
            add("Geometry", geometry, len("".join(axes)), len(axes), Type="XYZ")
        kind = _kind(topology)
        add("Topology", topology, 1 if kind == "Mixed" else node_count(kind), Type=kind)
        if tags is not None:
            add("Attribute", tags, 1, Name="tags", Center="Cell")
        return self.reader.read_xdmf3(root)

    def columns(self, part: Element) -> np.ndarray:
        """Join the arrays of a part. meshio takes only one, and in whatever shape it has."""
        arrays = [self.item(item).ravel() for item in part]
        return np.stack(arrays, axis=1).reshape(-1, int(part.attrib["width"]))

    def item(self, item: Element) -> np.ndarray:
        """Have meshio read an array within the limit, from beside the XML and in its byte order."""
        if reference := item.get("Reference"):
            xpath = (item.text or "" if reference == "XML" else reference).strip()
            item = self.root.findall(xpath.replace("/Xdmf", ".", 1))[0]
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise Unusable(f"its {item.get('ItemType')!r} array is unsupported; write it out")
        count = math.prod(map(int, item.attrib["Dimensions"].split()))
        self.limit.spend(8 * count)
        storage, text = item.get("Format", "XML").upper(), item.text or ""
        number = item.get("DataType", item.get("NumberType", "Float"))
        plain = Element("DataItem", Dimensions=str(count), DataType=number, Format="XML")
        plain.text = text
        if storage == "BINARY":
            order: ByteOrder = ">" if item.get("Endian") == "Big" else "<"
            stream = Stream(self.limit.read(beside(self.path, text)), self.limit, False, order)
            stream.seek(int(item.get("Seek", 0)))
            self.module.np.fromfile = lambda name, dtype: stream.take(count, dtype)
            plain.attrib.update(Format="Binary", Precision=item.get("Precision", "4"))
        return self.read_item(plain) if storage in ("XML", "BINARY") else self.hdf5(text, count)

    def hdf5(self, address: str, count: int) -> np.ndarray:
        """meshio reads a dataset of any size, and leaves its file open."""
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
