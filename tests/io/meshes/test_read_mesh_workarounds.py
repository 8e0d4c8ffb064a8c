"""Files on which meshio alone fails, or loses something, beyond those that Gmsh and VTK write."""

import struct

import pytest

from gfe_geom.io.meshes import read_mesh

CORNERS = [[0.0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0]]
POINTS = "0 0 0 2 0 0 0 1 0 2 1 0"
GMSH = "$MeshFormat\n{} 0 8\n$EndMeshFormat\n$Nodes\n{}\n$EndNodes\n$Elements\n{}\n$EndElements\n"
NODES_2 = "3\n1 0 0 0\n2 2 0 0\n3 0 1 0"
VTK = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n{POINTS}\n"
HALVES = "CELLS 2 8\n3 0 1 2\n3 1 3 2\nCELL_TYPES 2\n"
ABAQUS = "*Node\n1,0,0\n2,2,0\n3,0,1\n4,2,1\n*Element,type=CPS3\n"
MEDIT = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 2 0 0 0 1 0 {} End"


@pytest.fixture(autouse=True)
def nothing_is_printed(capfd):
    yield
    assert capfd.readouterr() == ("", "")


def read(folder, name, data):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return read_mesh(folder / name)


def check_halves(mesh):
    """The rectangle of `CORNERS` in two triangles, tagged 5 and 6."""
    assert mesh.p.T.tolist() == [corner[:2] for corner in CORNERS]
    assert mesh.nelements == 2
    groups = {name: mesh.t.T[cells].tolist() for name, cells in mesh.subdomains.items()}
    assert groups == {"5": [[0, 1, 2]], "6": [[1, 2, 3]]}


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_2_with_gaps_and_uneven_tags(tmp_path, order):
    def ints(*values):
        return struct.pack(f"{order}{len(values)}i", *values)

    labels = [40, 7, 2**31 - 1, 9]
    nodes = [struct.pack(f"{order}i3d", n, *x) for n, x in zip(labels, CORNERS, strict=True)]
    data = b"$MeshFormat\n2.2 1 8\n" + ints(1) + b"\n$EndMeshFormat\n$Nodes\n4\n" + b"".join(nodes)
    data += b"\n$EndNodes\n$Elements\n2\n" + ints(2, 1, 2, 1, 5, 1, *labels[:3])
    data += ints(2, 1, 5, 2, 6, 1, 2, 1, -2, *labels[1:]) + b"\n$EndElements\n"
    check_halves(read(tmp_path, "a.msh", data))


def test_gmsh_4_with_huge_node_numbers_and_an_empty_block(tmp_path):
    nodes = f"1 4 1 {10**15}\n2 1 0 4\n{10**15} 1 8 3\n{POINTS}"
    cells = f"3 2 1 2\n2 1 2 1\n1 {10**15} 1 8\n2 1 3 0\n2 2 2 1\n2 1 8 3"
    entities = "$Entities\n0 0 2 0\n1 0 0 0 2 1 0 1 5 0\n2 0 0 0 2 1 0 1 6 0\n$EndEntities\n"
    check_halves(read(tmp_path, "a.msh", GMSH.format("4.1", nodes, cells) + entities))


@pytest.mark.parametrize(
    "data",
    [
        "SCALARS region int\n5 6",
        "FIELD f 2\nNULL_ARRAY\nregion 1 2 vtkIdType\n5 6",
        "COLOR_SCALARS c 1\n0.5 1\nLOOKUP_TABLE t 1\n0 0 0.5 1\nSCALARS region int\n5 6",
        "TEXTURE_COORDINATES t 1 float\n0 1\nGLOBAL_IDS g int\n0 1\nSCALARS region int\n5 6",
    ],
)
def test_vtk_polygons_keep_their_tags_among_other_arrays(tmp_path, data):
    check_halves(read(tmp_path, "a.vtk", f"{VTK}{HALVES}7 5\nCELL_DATA 2\n{data}"))


def test_vtk_poly_line(tmp_path):
    text = VTK.replace(POINTS, "0 0 0 1 0 0 3 0 0 7 0 0") + "CELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n4"
    mesh = read(tmp_path, "a.vtk", text)
    assert mesh.p[0, mesh.t.T].tolist() == [[0, 1], [1, 3], [3, 7]]


def test_xdmf_with_separate_axes_a_reference_and_a_big_endian_file(tmp_path):
    (tmp_path / "cells.bin").write_bytes(b"head" + struct.pack(">6i", 1, 2, 3, 2, 3, 4))
    text = """<Xdmf><Domain><DataItem Name="x" Dimensions="4">0 2 0 2</DataItem><Grid>
      <Topology Type="triangle" BaseOffset="1"><DataItem Dimensions="6" Format="Binary"
        NumberType="Int" Endian="Big" Seek="4">cells.bin</DataItem></Topology>
      <Geometry Type="X_Y"><DataItem Reference="/Xdmf/Domain/DataItem[@Name='x']"/>
        <DataItem Dimensions="4">0 0 1 1</DataItem></Geometry>
      <Attribute Name="region" Center="Cell"><DataItem Dimensions="2">5 6</DataItem></Attribute>
      </Grid></Domain></Xdmf>"""
    check_halves(read(tmp_path, "a.xdmf", text))


def binary_medit(*tables):
    """Version 2 in two dimensions. meshio ignores the position that follows each keyword."""
    return struct.pack("<5i", 1, 2, 3, 0, 2) + b"".join(tables) + struct.pack("<2i", 54, 0)


def test_binary_medit_of_order_2(tmp_path):
    x = [(0, 0), (2, 0), (0, 1), (1, -0.1), (1, 0.5), (0, 0.5)]
    vertices = struct.pack("<3i", 4, 0, 6) + b"".join(struct.pack("<2di", *p, 0) for p in x)
    corners, cell = struct.pack("<4i", 13, 0, 1, 1), struct.pack("<10i", 24, 0, 1, *range(1, 7), 5)
    mesh = read(tmp_path, "a.meshb", binary_medit(vertices, corners, cell))
    assert sorted(map(tuple, mesh.p.T)) == sorted(x)
    assert list(mesh.subdomains) == ["5"]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.msh", GMSH.format("2.2", NODES_2, "1\n1 2 2 1 1 2 3"), "too few or too many nodes"),
        ("a.msh", GMSH.format("2.2", NODES_2, "1\n1 2 0 1 2 0"), "node 0, which is not"),
        ("a.msh", GMSH.format("2.2", NODES_2, "1\n1 999 0 1"), "unsupported cells .Gmsh type"),
        ("a.msh", GMSH.format("4.1", "1 2 1 2\n0 1 0 1\n1\n0 0 0", "0 0 0 0"), "fewer nodes"),
        ("a.vtk", f"{VTK}{HALVES}5 16", "unsupported cells .VTK type 16"),
        ("a.vtk", f"{VTK}{HALVES}5 3", "a line cell has 3 nodes"),
        ("a.inp", ABAQUS + "1,1,2\n3,2,3,4,1", "does not have 3 nodes"),
        ("a.inp", ABAQUS + "7,1,2,3\n7,2,3,4", "element 7 is defined twice"),
        ("a.inp", ABAQUS.replace("4,2,1", "2,2,1") + "1,1,2,3", "node 2 is defined twice"),
        ("a.mesh", MEDIT.format("Triangles 1 1 2 3 0 3 2 1 0"), "more or fewer"),
        ("a.mesh", MEDIT.format("HexahedraQ2 1"), "unsupported cells .hexahedraq2"),
        ("a.meshb", binary_medit(struct.pack("<2i", 9999, 0)), "save the mesh alone"),
    ],
)
def test_refusals(tmp_path, name, data, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, name, data)
