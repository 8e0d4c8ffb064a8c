"""Usable files. Expected measures are those of the geometries in meshes/make.py."""

import codecs
import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st

from gfe_geom.io.meshes import read_mesh

MESHES = Path(__file__).parent / "files"

# The arc has four cells. A parabola through three of its points adds 2/3 chord × height to each.
ANGLE = np.pi / 8
CHORD = 2 * np.sin(ANGLE / 2)
SECTOR = {1: 2 * np.sin(ANGLE)}
SECTOR[2] = SECTOR[1] + 4 * 2 / 3 * CHORD * (1 - np.cos(ANGLE / 2))


@pytest.fixture(autouse=True)
def nothing_is_printed_or_logged(capfd, caplog):
    yield
    assert capfd.readouterr() == ("", "")
    assert not caplog.get_records("call")


def parts(path):
    result = read_mesh(path)
    return result if isinstance(result, list) else [result]


def cell_measures(mesh):
    rule = None
    if isinstance(mesh, skfem.MeshWedge1):  # scikit-fem's own rule has half the right weight
        rule = np.array([[1 / 3], [1 / 3], [1 / 2]]), np.array([1 / 2])
    return skfem.Basis(mesh, mesh.elem(), quadrature=rule).dx.sum(axis=1)


def area(meshes, name=None):
    return sum(
        cell_measures(m)[m.subdomains.get(name, []) if name else slice(None)].sum() for m in meshes
    )


def corners(mesh, name):
    return mesh.p[:, mesh.facets[:, mesh.boundaries[name]]]


def length(meshes, name):
    edges = [corners(m, name) for m in meshes if name in m.boundaries]
    return sum(np.linalg.norm(x[:, 0] - x[:, 1], axis=0).sum() for x in edges)


def check_plate(meshes, order, lower="1", arc="2", square="1", sector="2", rel=1e-8):
    kinds = [type(m).__name__ for m in meshes]
    assert kinds == [f"MeshTri{order}", f"MeshQuad{order}"]
    assert area(meshes) == pytest.approx(1 + SECTOR[order], rel=rel)
    assert area(meshes, square) == pytest.approx(1, rel=rel)
    assert area(meshes, sector) == pytest.approx(SECTOR[order], rel=rel)
    assert length(meshes, lower) == pytest.approx(2, rel=rel)
    assert length(meshes, arc) == pytest.approx(4 * CHORD, rel=rel)
    for mesh in meshes:
        assert np.array_equal(np.unique(mesh.dofs.element_dofs), np.arange(mesh.p.shape[1]))


def plate_files(ending):
    files = sorted(MESHES.glob(f"plate[128]-*{ending}"))
    return pytest.mark.parametrize(
        ("path", "order"), [pytest.param(f, min(int(f.name[5]), 2), id=f.name) for f in files]
    )


@plate_files(".msh")
def test_gmsh_groups(path, order):
    triangles, quads = meshes = parts(path)
    check_plate(meshes, order, "lower edge", "côté", "steel", "Größe 2")
    assert set(triangles.boundaries) == {"lower edge", "côté", "seam"}
    assert set(quads.boundaries) == {"lower edge", "seam", "steel", "7"}
    assert (corners(quads, "steel")[0] == 0).all()
    assert length(meshes, "7") == pytest.approx(2)
    assert area(meshes, "7") == pytest.approx(1 + SECTOR[order])
    seams = [set(map(tuple, corners(m, "seam").reshape(2, -1).T)) for m in meshes]
    assert seams[0] == seams[1] and len(seams[0]) == 3
    assert (np.diff(triangles.t, axis=0) > 0).all()


@plate_files(".vtk")
def test_gmsh_writing_vtk(path, order):
    check_plate(parts(path), order)


@plate_files(".inp")
def test_gmsh_writing_abaqus(path, order):
    check_plate(parts(path), order, "lower_edge", "côté", "steel", "Größe_2")


@pytest.mark.parametrize("path", sorted(MESHES.glob("[htw]*-*")), ids=lambda path: path.name)
def test_solids(path):
    mesh = read_mesh(path)
    kinds = {"tet4": "Tet1", "tet10": "Tet2", "hex8": "Hex1", "wedge6": "Wedge1"}
    assert type(mesh).__name__ == "Mesh" + kinds.get(path.name.split("-")[0], "Hex2")
    top, body = ("top", "body") if path.suffix in (".msh", ".inp") else ("1", "1")
    assert area([mesh], body) == pytest.approx(3)
    at_top = np.flatnonzero((mesh.p[2, mesh.facets] == 2).all(axis=0))
    assert np.array_equal(mesh.boundaries[top], at_top)
    if isinstance(mesh, skfem.MeshTet2 | skfem.MeshHex2):
        straight = (skfem.MeshTet1 if mesh.nnodes == 4 else skfem.MeshHex1)(mesh.p, mesh.t)
        expected = straight.mapping().F(mesh.elem.doflocs.T).transpose(0, 2, 1)
        np.testing.assert_allclose(mesh.p[:, mesh.dofs.element_dofs], expected, atol=1e-10)


@pytest.mark.parametrize("name", ["rod3-41.msh", "rod3-gmsh.inp"])
def test_rod(name):
    mesh = read_mesh(MESHES / name)
    np.testing.assert_allclose(np.sort(mesh.p[0]), [0, 1, 2, 3], atol=1e-10)
    assert corners(mesh, "tip").tolist() == [[[3.0]]]


def plate_in_meshio(order):
    mesh = meshio.read(MESHES / f"plate{order}-text.vtk")
    tags = [block.ravel().astype(np.int32) for block in mesh.cell_data["CellEntityIds"]]
    cells = [(block.type, block.data.astype(np.int64)) for block in mesh.cells]
    return meshio.Mesh(mesh.points, cells, cell_data={"medit:ref": tags})


@pytest.mark.parametrize(
    ("name", "order", "options"),
    [
        ("a.vtu", 2, {}),
        ("a.vtu", 1, {"compression": "lzma", "header_type": "UInt64"}),
        ("a.vtu", 1, {"compression": None}),
        ("a.vtu", 2, {"binary": False}),
        ("a.vtk", 2, {}),
        ("a.vtk", 2, {"binary": False}),
        ("a.xdmf", 2, {}),
        ("a.xdmf", 1, {"data_format": "XML"}),
        ("a.xdmf", 1, {"data_format": "Binary"}),
        ("a.mesh", 1, {}),
        ("a.meshb", 1, {}),
    ],
)
def test_files_of_meshio(tmp_path, capfd, name, order, options):
    plate_in_meshio(order).write(tmp_path / name, **options)
    capfd.readouterr()
    check_plate(parts(tmp_path / name), order)


def vtk_grid(name):
    reader = pytest.importorskip("vtkmodules.vtkIOLegacy").vtkUnstructuredGridReader()
    reader.SetFileName(str(MESHES / name))
    reader.Update()
    grid = reader.GetOutput()
    grid.GetPoints().GetData().GetRange(-1)  # the writers then add metadata
    grid.GetPointData().SetNormals(grid.GetPoints().GetData())
    notes = pytest.importorskip("vtkmodules.vtkCommonCore").vtkStringArray()
    notes.SetName("notes")
    for note in ("CELLS 1 2", "", 100 * "long"):
        notes.InsertNextValue(note)
    grid.GetFieldData().AddArray(notes)
    return grid


def write_with(writer, grid, path):
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    assert writer.Write()
    return path


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
def test_xml_files_of_vtk(tmp_path, mode, compressor):
    writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    writer.SetBlockSize(256)
    writer.SetByteOrder(compressor == "ZLib")
    check_plate(parts(write_with(writer, vtk_grid("plate2-text.vtk"), tmp_path / "a.vtu")), 2)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("polygonal", [False, True])
def test_legacy_files_of_vtk(tmp_path, version, binary, polygonal):
    grid = vtk_grid("plate1-text.vtk")
    if polygonal:
        surface = pytest.importorskip("vtkmodules.vtkFiltersGeometry").vtkGeometryFilter()
        surface.SetInputData(grid)
        surface.Update()
        grid = surface.GetOutput()
    writer = pytest.importorskip("vtkmodules.vtkIOLegacy").vtkDataSetWriter()
    writer.SetFileVersion(version)
    writer.SetFileType(1 + binary)
    check_plate(parts(write_with(writer, grid, tmp_path / "a.vtk")), 1)


def test_xml_polygonal_data(tmp_path):
    surface = pytest.importorskip("vtkmodules.vtkFiltersGeometry").vtkGeometryFilter()
    surface.SetInputData(vtk_grid("plate1-text.vtk"))
    surface.Update()
    writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLPolyDataWriter()
    check_plate(parts(write_with(writer, surface.GetOutput(), tmp_path / "a.vtp")), 1)


TEXT_CHANGES = {
    "Windows line ends": lambda text: text.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text,
    "UTF-16": lambda text: text.decode().encode("utf-16"),
    "no last line end": lambda text: text.rstrip(),
    "trailing blanks": lambda text: text.replace(b"\n", b" \t\n") + b"\n\n",
}


@pytest.mark.parametrize("change", TEXT_CHANGES)
@pytest.mark.parametrize(
    "name",
    ["plate1-22.msh", "plate1-41.msh", "plate1-text.vtk", "hex20-gmsh.inp", "hex8-gmsh.mesh"],
)
def test_text_as_people_save_it(tmp_path, name, change):
    path = tmp_path / name.upper()
    path.write_bytes(TEXT_CHANGES[change]((MESHES / name).read_bytes()))
    for mesh, clean in zip(parts(path), parts(MESHES / name), strict=True):
        np.testing.assert_equal(
            (mesh.p, mesh.t, mesh.boundaries, mesh.subdomains),
            (clean.p, clean.t, clean.boundaries, clean.subdomains),
        )


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    shift=st.sampled_from([0.0, 1e8]),
    normal=st.integers(0, 2),
)
def test_numbering_orientation_and_units_do_not_matter(
    tmp_path_factory, seed, scale, shift, normal
):
    rng = np.random.default_rng(seed)
    square = skfem.MeshTri().refined(2)
    flat = scale * (square.p.T + rng.uniform(-0.03, 0.03, (25, 2)) + shift)
    points = np.vstack([np.insert(flat, normal, scale * shift, axis=1), [np.nan, 1, 2]])
    labels = 1 + rng.choice(10**15, 26, replace=False)
    cells = labels[rng.permuted(square.t.T, axis=1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "26"]
    lines += [" ".join(map(str, [labels[i], *points[i]])) for i in rng.permutation(26)]
    lines += ["$EndNodes", "$Elements", "32"]
    lines += [" ".join(map(str, [i + 1, 2, 0, *cell])) for i, cell in enumerate(cells)]
    path = tmp_path_factory.mktemp("square") / "a.msh"
    path.write_text("\n".join([*lines, "$EndElements"]))
    mesh = read_mesh(path)
    assert mesh.p.shape == (2, 25)
    for read, written in zip(mesh.p.T[mesh.t.T], flat[square.t.T], strict=True):
        assert set(map(tuple, read)) == set(map(tuple, written))


@pytest.mark.parametrize(("name", "kind"), [("plate8", "quad8"), ("hex20", "hexahedron20")])
def test_completed_cells_keep_their_curved_geometry(tmp_path, name, kind):
    def bend(x):  # quadratic, so serendipity cells reproduce it on the bilinear cells here
        return x + 0.05 * np.roll(x, 1, axis=0) ** 2 * (np.arange(len(x)) == 0)[:, None]

    source = meshio.gmsh.read(MESHES / f"{name}-41.msh")
    straight = parts(MESHES / f"{name}-41.msh")[-1]
    points = bend(source.points.T[: straight.dim()]).T
    meshio.Mesh(points, {kind: source.cells_dict[kind]}).write(tmp_path / "a.xdmf")
    np.testing.assert_allclose(read_mesh(tmp_path / "a.xdmf").p, bend(straight.p), atol=1e-10)


def test_stacked_wedges_share_their_facet_however_they_are_turned(tmp_path):
    points = [[x, y, z] for z in (0.0, 1, 2) for x, y in [(0, 0), (1, 0), (0, 1)]]
    for turn in map(np.array, itertools.permutations(range(3))):
        cells = {"wedge": [np.arange(6), np.r_[turn + 6, turn + 3]]}
        meshio.Mesh(points, cells).write(tmp_path / "a.vtu")
        assert len(read_mesh(tmp_path / "a.vtu").boundary_facets()) == 8


def test_pieces_of_a_vtu_file_are_joined(tmp_path):
    piece = """<Piece NumberOfPoints="4" NumberOfCells="1">
      <Points><DataArray NumberOfComponents="3">{0} 0 0 {1} 0 0 {0} 1 0 {1} 1 0</DataArray></Points>
      <Cells><DataArray Name="connectivity">0 1 2 3</DataArray>
      <DataArray Name="offsets">4</DataArray><DataArray Name="types">8</DataArray></Cells>
      </Piece>"""
    pieces = piece.format(0, 1) + piece.format(1, 3)
    (tmp_path / "a.vtu").write_text(
        f"<VTKFile><UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>"
    )
    mesh = read_mesh(tmp_path / "a.vtu")
    assert (mesh.nvertices, area([mesh])) == (6, pytest.approx(3))


def test_xdmf_with_a_grid_of_tags(tmp_path):
    (tmp_path / "a.xdmf").write_text("""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
      <Grid Name="mesh">
        <Topology TopologyType="Triangle">
          <DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>
      </Grid>
      <Grid Name="marks"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="PolyLine" NodesPerElement="2">
          <DataItem Dimensions="2 2">0 1 2 0</DataItem></Topology>
        <Attribute Name="marks" Center="Cell"><DataItem Dimensions="2 1">5 6</DataItem></Attribute>
      </Grid></Domain></Xdmf>""")
    meshes = parts(tmp_path / "a.xdmf")
    assert (length(meshes, "5"), length(meshes, "6")) == pytest.approx((2, np.sqrt(5)))


def test_xdmf_time_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio puts the HDF5 file there
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(np.array([[0.0, 0], [4, 0], [0, 1]]), {"triangle": [[0, 1, 2]]})
        for time in range(2):
            writer.write_data(time, point_data={"u": np.zeros(3)})
    assert area(parts("a.xdmf")) == pytest.approx(2)


def test_medit_by_hand(tmp_path):
    (tmp_path / "a.mesh").write_text(
        'MeshVersionFormatted 1 Dimension 2\nGeometry\n"Triangles 2.gmsh"\n# Edges 9\n'
        "Vertices 3\n0 0 0  1.D-1 0 0  0 1 0\nRidges 1 1\ntriangles 1\n1 2 3 4\nEnd"
    )
    mesh = read_mesh(tmp_path / "a.mesh")
    assert mesh.p.tolist() == [[0, 0.1, 0], [0, 0, 1]]
    assert list(mesh.subdomains) == ["4"]


def test_abaqus_assembly(tmp_path):
    (tmp_path / "nodes.txt").write_text("10, 0., 0.\n20, 1.,\n** half way\n*node\n30, 3., 0.\n")
    (tmp_path / "a.inp").write_text("""*Heading
*Part, name=Strip
*Node
*Include, input=nodes.txt
40,,1.
50, 1., 1.
60, 3., 1.
*Element, type=CPE4R,
 elset=Short
1, 10, 20, 50, 40
*Element, type=cpe4r
3, 20, 30,
 60, 50
*Elset, elset=Set-1, generate
1, 3, 2
*Elset, elset="both, by name"
SHORT, 3
*End Part
*Assembly, name=Assembly
*Instance, name=Strip-1, part=Strip
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
10, 7., 7., 7.
*Nset, nset=Reference
10,
*Nset, nset=Set-1, instance=Strip-1
10, 40
*Elset, elset=Set-1, instance=Strip-1
1,
*Elset, elset=_Load_S2, internal, instance=Strip-1
3,
*Surface, type=ELEMENT, name=Load
_Load_S2, S2
*End Assembly
""")
    mesh = read_mesh(tmp_path / "a.inp")
    areas = {name: area([mesh], name) for name in mesh.subdomains}
    assert areas == pytest.approx({"Short": 1, "Strip-1.Set-1": 3, "both, by name": 3, "Set-1": 1})
    assert set(mesh.boundaries) == {"Set-1", "Load"}
    np.testing.assert_allclose(corners(mesh, "Set-1").mean(axis=1), [[9.5], [0]], atol=1e-14)
    np.testing.assert_allclose(corners(mesh, "Load").mean(axis=1), [[9.5], [3]], atol=1e-14)


def test_abaqus_faces_of_a_house(tmp_path):
    """A unit cube under a roof whose ridge runs along y, with a tetrahedron on one gable."""
    cube = ["0,0,0", "1,0,0", "1,1,0", "0,1,0", "0,0,1", "1,0,1", "1,1,1", "0,1,1"]
    nodes = enumerate([*cube, ".5,0,2", ".5,1,2", ".5,-1,1"], start=1)
    (tmp_path / "a.inp").write_text(
        "*Node\n"
        + "".join(f"{label},{x}\n" for label, x in nodes)
        + "*Element,type=C3D8R\n1,1,2,3,4,5,6,7,8\n*Element,type=C3D6\n2,5,9,6,8,10,7\n"
        + "*Element,type=C3D4\n3,5,6,9,11\n*Surface,name=ceiling\n1,S2\n"
        + "*Surface,name=gable\n3,S1\n*Surface,name=east\n1,S4\n2,S4\n3,S3\n"
    )
    tet, cube, roof = meshes = parts(tmp_path / "a.inp")
    assert [area([mesh]) for mesh in meshes] == pytest.approx([1 / 6, 1, 1 / 2])
    assert all((corners(mesh, "ceiling")[2] == 1).all() for mesh in (cube, roof))
    assert all((corners(mesh, "gable")[1] == 0).all() for mesh in (tet, roof))
    assert all((corners(mesh, "east")[0] >= 0.5).all() for mesh in meshes)
