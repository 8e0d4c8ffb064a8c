"""A ``meshio.Mesh``, and through it every format that has no parser here."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .cursor import whole
from .raw import RawMesh, loaded
from .source import Limit, Unusable, beside, without_mark
from .vtk_cells import translate

# Where meshio's readers put a format's own group numbers.
_TAG_ARRAYS = (
    "nastran:ref",
    "su2:tag",
    "ugrid:ref",
    "netgen:index",
    "avsucd:material",
    "tetgen:ref",
    "obj:group_ids",
    "physical_region",
)


def formats() -> dict[str, str]:
    """Return, for each extension, the module of meshio that reads it."""
    import meshio

    return {
        extension: name
        for extension, names in meshio.extension_to_filetypes.items()
        for name in (name.removesuffix("-xml") for name in names)
        if hasattr(getattr(meshio, name, None), "read")
    }


def read(data: bytes, path: Path, limit: Limit, tags: str | None, name: str) -> RawMesh:
    """Read a file with meshio's module `name`, in another process."""
    plain = data if name == "tetgen" else without_mark(data)  # with a mark, meshio loses a line
    if name in ("obj", "off", "nastran", "tecplot", "avsucd"):  # text whose words name no group
        plain = plain.decode(errors="replace").encode()
    if name == "obj":  # meshio wants as many normals and texture coordinates as points
        plain = re.sub(rb"(?m)^[ \t]*v[nt]\s.*", b"", plain)
    if not (path.is_file() and path.stat().st_size == len(plain) and path.read_bytes() == plain):
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_bytes(plain)
            source = _run(copy, name, len(plain), limit)
    else:
        source = _run(path, name, len(plain), limit)
    if name == "flac3d":  # its sets count through all blocks
        starts = np.cumsum([0, *map(len, source.cells)])
        for blocks in source.cell_sets.values():
            blocks[:] = [rows - start for rows, start in zip(blocks, starts, strict=False)]
    if name == "su2":  # meshio gives a named marker the number after the last, and drops the name
        number, dim = 0, source.points.shape[1] - 1
        for marker in re.findall(r"(?m)^\s*MARKER_TAG\s*=\s*(\S+)", plain.decode(errors="replace")):
            number = int(marker) if marker.isdecimal() else number + 1
            source.field_data[marker] = [number, dim]
    return convert(source, tags)


def _run(path: Path, name: str, size: int, limit: Limit) -> Any:
    if name == "tetgen":
        other = path.with_suffix(".node" if path.suffix == ".ele" else ".ele")
        size += len(limit.read(beside(path, other.name)))
    memory, seconds = int(min(2**29 + 16 * limit.max_bytes, 2**62)), 2 + 5e-6 * size
    script = Path(__file__).with_name("meshio_process.py")
    process = subprocess.run(
        [sys.executable, "-P", str(script), str(path), name, str(memory), str(seconds)],
        env={
            **os.environ,
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "PYTHONUTF8": "1",
            "OPENBLAS_NUM_THREADS": "1",
        },
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if process.returncode:
        last = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise Unusable(f"meshio's {name} reader stopped with code {process.returncode} {last}")
    source = pickle.loads(process.stdout)
    if isinstance(source, str):
        raise Unusable(source)
    limit.check(source.points.nbytes + sum(getattr(b.data, "nbytes", 0) for b in source.cells))
    return source


def convert(source: Any, tags: str | None) -> RawMesh:
    """Take the points, cells, sets and tags of a ``meshio.Mesh``, which stays as it is."""
    mesh = RawMesh(tags)
    if np.size(source.points):
        mesh.points = np.array(source.points, float).reshape(len(source.points), -1)
    blocks = {}
    for k, block in enumerate(source.cells):
        if len(block):
            ragged = block.type.startswith("polyhedron")
            nodes = np.empty((0, 0)) if ragged else whole(np.asarray(block.data))
            blocks[k] = translate(block.type, nodes)

    sizes = [len(block) for block in source.cells]
    arrays = {
        name: loaded(joined)
        for name, data in source.cell_data.items()
        if blocks and [np.size(part) for part in data] == sizes
        if (joined := np.concatenate([np.ravel(data[k]) for k in blocks])).dtype.kind in "iuf"
    }
    values = mesh.choose(arrays, _TAG_ARRAYS)
    mesh.names = {
        (int(pair[1]), int(pair[0])): name
        for name, data in source.field_data.items()
        if mesh.array in ("gmsh:physical", "netgen:index", "su2:tag")
        if (pair := np.ravel(np.asarray(data, object))).size == 2
        if all(isinstance(number, int | np.integer) for number in pair)
    }
    start = 0
    for k, (kind, nodes) in blocks.items():
        own, start = slice(start, start + len(nodes)), start + len(nodes)
        rows = mesh.add(kind, nodes, None if values is None else values[own])
        if "cell_tags" in arrays:
            for name, members in _families(source, "cell_tags", arrays["cell_tags"].load()[own]):
                mesh.groups.append((name, kind, rows[members]))
        for name, sets in source.cell_sets.items():
            if name != "gmsh:bounding_entities" and k < len(sets) and sets[k] is not None:
                mesh.groups.append((name, kind, rows[_members(name, sets[k], len(rows))]))
    families = _families(source, "point_tags", source.point_data.get("point_tags", []))
    for name, nodes in [*source.point_sets.items(), *families]:
        mesh.node_sets[name] = _members(name, nodes, len(mesh.points))
    return mesh


def _members(name: str, indices: Any, count: int) -> np.ndarray:
    members = whole(np.ravel(indices))
    if ((members < 0) | (members >= count)).any():
        raise Unusable(f"its set {name!r} has a member that is not defined")
    return members


def _families(source: Any, attribute: str, tags: Any) -> list[tuple[str, np.ndarray]]:
    """Return MED's groups. Each item has the number of a family, which lists its groups."""
    numbers: dict[str, list[int]] = {}
    for number, groups in getattr(source, attribute, {}).items():
        for name in groups:
            numbers.setdefault(name, []).append(number)
    return [(name, np.flatnonzero(np.isin(tags, own))) for name, own in numbers.items()]
