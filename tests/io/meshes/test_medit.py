"""Medit files, written here after libMeshb's description of the format."""

import struct

import pytest

from gfe_geom.io.meshes import read_mesh

POINTS = [(0, 0), (2, 0), (0, 1), (2, 1)]
TEXT = """MeshVersionFormatted 1
Dimension
2
Vertices
4
0 0 0
2 0 0
0 1 0
2 1 0
Edges 1
1 2 7
Triangles
2
1 2 3 5
2 4 3 6
"""


def check_halves(mesh):
    assert list(map(tuple, mesh.p.T)) == POINTS
    groups = {name: mesh.t.T[cells].tolist() for name, cells in mesh.subdomains.items()}
    assert groups == {"5": [[0, 1, 2]], "6": [[1, 2, 3]]}
    assert mesh.facets.T[mesh.boundaries["7"]].tolist() == [[0, 1]]


@pytest.mark.parametrize("end", ["", "End", "Corners 1 1\n", "End\nTriangles 9"])
def test_text_needs_no_end(tmp_path, end):
    (tmp_path / "a.mesh").write_text(TEXT + end)
    check_halves(read_mesh(tmp_path / "a.mesh"))


def test_a_cut_in_the_cells_is_found_without_an_end(tmp_path):
    for size in range(TEXT.index("Triangles") + 1, len(TEXT) - 1):
        (tmp_path / "a.mesh").write_text(TEXT[:size])
        with pytest.raises(ValueError, match="truncated"):
            read_mesh(tmp_path / "a.mesh")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_binary_with_a_solution(tmp_path, order, version):
    real, place, i = "fddd"[version - 1], "iiqq"[version - 1], "iiiq"[version - 1]
    tables = [
        (3, "i", [2]),
        (4, i + 4 * f"2{real}{i}", [4, *(value for x in POINTS for value in (*x, 0))]),
        (62, f"{i}2i4{real}", [4, 1, 1, 0.1, 0.2, 0.3, 0.4]),
        (5, f"4{i}", [1, 1, 2, 7]),
        (6, f"9{i}", [2, 1, 2, 3, 5, 2, 4, 3, 6]),
        (54, "", []),
    ]
    data = struct.pack(f"{order}2i", 1, version)
    for keyword, layout, values in tables:
        layout = f"{order}i{place}{layout}"
        data += struct.pack(layout, keyword, len(data) + struct.calcsize(layout), *values)
    (tmp_path / "a.meshb").write_bytes(data)
    check_halves(read_mesh(tmp_path / "a.meshb"))


@pytest.mark.parametrize("count", [8, 9])
def test_quadrilaterals_of_order_2_as_gmsh_writes_them(tmp_path, count):
    points = [(0, 0), (2, 0), (2, 2), (0, 2), (1, -0.5), (2, 1), (1, 2), (0, 1), (1, 0.75)]
    vertices = " ".join(f"{x} {y} 0" for x, y in points)
    cell = " ".join(map(str, range(1, count + 1)))
    text = f"MeshVersionFormatted 2 Dimension 2 Vertices 9 {vertices} Quadrilaterals 1 {cell} 5"
    (tmp_path / "a.mesh").write_text(text)
    assert sorted(map(tuple, read_mesh(tmp_path / "a.mesh").p.T)) == sorted(points)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Dimension\n2", "", "needs a Dimension"),
        ("2 4 3 6", "2 5 3 6", "not defined"),
        ("Edges 1", "Edges -1", "fewer edges"),
        ("Edges 1", "Pyramids 1", "unsupported cells .pyramids"),
    ],
)
def test_refusals(tmp_path, old, new, cause):
    (tmp_path / "a.mesh").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        read_mesh(tmp_path / "a.mesh")
