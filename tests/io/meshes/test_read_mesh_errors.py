"""Files that cannot be used get one line that names the file and the cause."""

import base64
import re
import tracemalloc
import zlib
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfe_geom.io.meshes import read_mesh

MESHES = Path(__file__).parent / "files"
SAMPLES = [f"plate1-{end}" for end in ("22.msh", "22b.msh", "41.msh", "41b.msh", "binary.vtk")]
SAMPLES += ["plate1-text.vtk", "hex8-gmsh.mesh", "hex8-gmsh.inp", "a.vtu", "a.xdmf", "a.meshb"]
SQUARE = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = {"triangle": [[0, 1, 2], [0, 2, 3]]}
GMSH = "$MeshFormat\n{} 0 8\n$EndMeshFormat\n$Nodes\n{}\n$EndNodes\n$Elements\n{}\n$EndElements\n"
VTK = "# vtk DataFile Version 3.0\n\nASCII\nDATASET {}\n"
VTU = """<VTKFile compressor="vtkZLibDataCompressor"><UnstructuredGrid>
<Piece NumberOfPoints="{}" NumberOfCells="1"><Points>
<DataArray type="Float64" format="binary">{}</DataArray>
</Points></Piece></UnstructuredGrid></VTKFile>"""
XDMF = """<Xdmf><Domain><Grid><Topology TopologyType="Triangle"/><Geometry>
<DataItem Format="HDF" Dimensions="{} 3">a.h5:/x</DataItem></Geometry></Grid></Domain></Xdmf>"""


def refused(path, cause, **options):
    with pytest.raises(ValueError) as caught:
        read_mesh(path, **options)
    assert re.search(cause, str(caught.value).replace(str(path), ""))
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name in ("a.vtu", "a.meshb"):
        meshio.Mesh(SQUARE, HALVES).write(folder / name)
    meshio.Mesh(SQUARE, HALVES).write(folder / "a.xdmf", data_format="XML")
    return {name: ((folder if name[1] == "." else MESHES) / name).read_bytes() for name in SAMPLES}


@pytest.mark.parametrize("name", [name for name in SAMPLES if not name.endswith(".inp")])
def test_truncated(tmp_path, capfd, samples, name):
    # A legacy VTK file that ends before its cell data is whole.
    data = samples[name].split(b"CELL_DATA")[0].rstrip(b"\n")
    end = len(data) - (8 if name.endswith(".meshb") else 1)  # a position follows the keyword End
    for size in np.linspace(0, end - 1, 60, dtype=int):
        (tmp_path / name).write_bytes(data[:size])
        refused(tmp_path / name, "truncated|empty|header|no cells|not in Medit|it holds")
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:.*The set .* which is not defined")
@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(SAMPLES), st.integers(0, 2**32))
def test_damage_raises_nothing_else(tmp_path_factory, samples, name, seed):
    rng, data = np.random.default_rng(seed), bytearray(samples[name])
    data[rng.integers(len(data))] = rng.choice(list(b"\0\xff\n -.019e"))
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(data)
    try:
        result = read_mesh(path)
    except ValueError as error:
        assert str(error).startswith(f"Cannot read {path}: ")
        assert "KeyError" not in str(error) and "IndexError" not in str(error)
    else:
        assert all(
            np.isfinite(m.p).all() for m in (result if isinstance(result, list) else [result])
        )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "solid", "format is unknown"),
        ("a.step", "solid", "mesh it first"),
        ("a.msh", " \n", "empty"),
        ("a.msh", "Mesh", "header of Gmsh"),
        ("a.msh", GMSH.format("3", "", ""), "save it as 4.1"),
        ("a.msh", GMSH.format("2.2", "0", "0"), "no cells"),
        ("a.msh", GMSH.format("2.2", "1\n1 0,5 0 0", "0"), "'0,5' stands where a number"),
        ("a.msh", GMSH.format("2.2", "2\n1 0 0 0\n1 1 0 0", "0"), "node 1 is defined twice"),
        ("a.msh", GMSH.format("2.2", "2\n1 0 0 0\n3 1 0 0", "1\n1 1 0 1 2"), "node 2, which"),
        ("a.msh", GMSH.format("2.2", "1\n1 0 0 0", "1\n1 15 0 1\n2 15 0 1"), "more or fewer"),
        ("a.mesh", "MFEM mesh v1.0", "not in Medit"),
        ("a.vtk", VTK.format("STRUCTURED_POINTS"), "no DIMENSIONS"),
        ("a.vtu", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.vtu", "<!-- côté --><a/>", "save it as UTF-8"),
        ("a.xdmf", XDMF.format(3), "'a.h5', which is missing"),
        ("a.inp", "*Include, input=a.inp", "includes itself"),
        ("a.inp", "*Node\n1,0,0\n*Ngen\n1,5", "NGEN is unsupported"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=U1\n1,1", "unsupported cells .Abaqus type U1"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=CPS3\n1,1,1", "truncated"),
        ("a.inp", "*Node\n1,0,0\n*Nset,nset=côté\n1", "not UTF-8"),
    ],
)
def test_unusable_text(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text, encoding="cp1252")
    refused(tmp_path / name, cause)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([[0, 0, 0], [1, 0, 1], [1, 1, 1], [0.5, 0.5, 0.5]], HALVES, "degenerate"),
        ([[0, 0, 0], [1, 0, 1], [1, 1, 1], [0.7, 0.3, 0.7]], {"quad": [range(4)]}, "tangled"),
        ([[0, 0, 0], [1, 1, 1], [0.9, 0.9, 0.9]], {"line3": [range(3)]}, "tangled"),
        ([*SQUARE[:3], [0, np.nan, 0]], HALVES, "not finite"),
        ([*SQUARE[:3], [0.3, 0.3, 0]], HALVES, "degenerate"),
        (SQUARE, {"quad": [[0, 1, 2, 2]]}, "degenerate"),
        (SQUARE, {"tetra": [[0, 1, 2, 3]]}, "degenerate"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, r"cell at \(0.5, 0.5\) is tangled"),
        ([*SQUARE[:3], [0.7, 0.3, 0]], {"quad": [[0, 1, 2, 3]]}, "tangled"),
        ([*SQUARE[:3], [0.7, 0.3, 0]], HALVES, "two cells overlap"),
        ([[0.0, 0, 0], [2, 0, 0], [1, 0, 0]], {"line": [[0, 1], [1, 2]]}, "two cells overlap"),
        (
            [*SQUARE[:3], [0.5, 0.45, 0], [1, 0.5, 0], [0.5, 0.5, 0]],
            {"triangle6": [range(6)]},
            "tangled",
        ),
        (SQUARE, {"triangle": [[0, 1, 4]]}, "not defined"),
        (SQUARE, {"triangle": [[0, 1, -1]]}, "not defined"),
        ([*SQUARE, [0, 0, 1]], {"pyramid": [range(5)]}, r"unsupported cells \(pyramid\)"),
        (SQUARE, {**HALVES, "quad8": [[0, 1, 2, 3] * 2]}, "order 1 and 2"),
    ],
)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_unusable_cells(tmp_path, points, cells, cause, scale):
    scale = 1 if "at " in cause else scale
    meshio.Mesh(scale * np.array(points), cells).write(tmp_path / "a.vtk")
    refused(tmp_path / "a.vtk", cause)


def test_thin_cells_and_straight_angles_are_usable(tmp_path):
    points = np.array([*SQUARE[:3], [0.5, 0.5, 0]]) * [1, 1e-9, 1]
    meshio.Mesh(points, {"quad": [range(4)]}).write(tmp_path / "a.vtu")
    assert np.array_equal(read_mesh(tmp_path / "a.vtu").p, points.T[:2])


def test_third_order():
    refused(MESHES / "plate3-41.msh", "unsupported cells .* order 1 or 2")


@pytest.mark.parametrize("name", ["a.msh", "a.unknown"])
def test_missing_file(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=name):
        read_mesh(tmp_path / name)


def test_the_caller_sets_the_limit():
    path = MESHES / "tet4-22.msh"
    refused(path, "raise max_bytes", max_bytes=path.stat().st_size - 1)
    assert read_mesh(path, max_bytes=10 * path.stat().st_size).nelements == 12
    with pytest.raises(ValueError, match="max_bytes must be"):
        read_mesh(path, max_bytes=None)


def packed_zeros(claimed):
    packed = zlib.compress(bytes(2**25))
    header = np.array([1, claimed, 0, len(packed)], "<u4").tobytes()
    return (base64.b64encode(header) + base64.b64encode(packed)).decode()


HUGE = 10**12
LARGE_CLAIMS = {
    "nodes 2.msh": lambda: GMSH.format("2.2", HUGE, 0),
    "cells 2.msh": lambda: GMSH.format("2.2", 0, HUGE),
    "nodes 4.msh": lambda: GMSH.format("4.1", f"1 {HUGE} 1 1", ""),
    "points.vtk": lambda: VTK.format(f"UNSTRUCTURED_GRID\nPOINTS {HUGE} float"),
    "points.mesh": lambda: f"MeshVersionFormatted 2 Dimension 2 Vertices {HUGE} End",
    "points.vtu": lambda: VTU.format(HUGE, ""),
    "packed.vtu": lambda: VTU.format(3, packed_zeros(2**25)),
    "understated.vtu": lambda: VTU.format(3, packed_zeros(72)),
    "points.xdmf": lambda: XDMF.format(HUGE),
    "hdf5.xdmf": lambda: XDMF.format(3),
    "sets.inp": lambda: "*Node,nset=a\n1,0,0\n" + "*Nset,nset=a\na\n" * 60,
}


@pytest.mark.parametrize("name", LARGE_CLAIMS)
def test_large_claims_take_no_memory(tmp_path, name):
    (tmp_path / name).write_text(LARGE_CLAIMS[name]())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (HUGE, 3), "f8", chunks=(8, 3))
    tracemalloc.start()
    try:
        cause = "does not unpack to" if "understated" in name else "raise max_bytes"
        refused(tmp_path / name, cause, max_bytes=2**20)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
