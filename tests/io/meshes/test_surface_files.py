"""Files of surfaces and curves in space."""

import meshio
import numpy as np
import pytest
from embedded import CUBE, FACES, LID, along, box, flux, position, size_of, tee

import gfe_geom as gfe
from validation.surfaces import ellipsoid

TAGS = ("gmsh:physical", "gmsh:geometrical")
TRIANGLES = [[a, b, c] for a, b, c, _ in FACES] + [[a, c, d] for a, _, c, d in FACES] + LID


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("a.stl", {"triangle": TRIANGLES}),
        ("a.obj", {"quad": FACES, "triangle": LID}),
        ("a.ply", {"quad": FACES, "triangle": LID}),
        ("a.msh", {"quad": FACES, "triangle": LID}),
        ("a.vtu", {"quad": FACES, "triangle": LID}),
    ],
)
def test_a_closed_surface_of_any_winding(tmp_path, name, cells):
    blocks = {kind: np.array(rows, np.int32) for kind, rows in cells.items()}
    tags = {key: [[1] * len(rows) for rows in cells.values()] for key in TAGS if "msh" in name}
    source = meshio.Mesh(np.array(CUBE, float), blocks, cell_data=tags)
    source.write(tmp_path / name, "gmsh22" if tags else None)
    u = position(gfe.read_mesh(tmp_path / name), 2)
    assert [size_of(u), flux(u, lambda x: x - 0.5)] == pytest.approx([6, 3])


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("step", [1, -1])
def test_a_tilted_plane_keeps_its_points_and_winding(step, order):
    points = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1.0]])
    cells = np.array([[0, 1, 2], [1, 3, 2]])[:, ::step]
    mesh = gfe.read_mesh(meshio.Mesh(points, {"triangle": cells}))
    np.testing.assert_array_equal(mesh.p, points.T)
    assert flux(position(mesh, order), along(0, 0, 1)) == pytest.approx(step)


def test_names_on_a_branched_surface():
    cells = {"quad": tee().t.T, "line": [[1, 0], [6, 7]]}
    sets = {"junction": [[], [0]], "foot": [[], [1]], "web": [[2], []]}
    mesh = gfe.read_mesh(meshio.Mesh(tee().p.T, cells, cell_sets=sets, point_sets={"tip": [2, 3]}))
    u = position(mesh, 2)
    assert [size_of(u, name) for name in (*sets, "tip")] == pytest.approx([1, 1, 1, 1])
    np.testing.assert_array_equal(
        u.values[u.space.boundary_nodes("junction"), 1:], np.zeros((3, 2))
    )
    assert flux(u, along(0, 0, 1), "n", "foot") == pytest.approx(-1)


def test_a_network_of_straight_and_curved_lines():
    points = [[0, 0, 0], [0, 0, 2], [0, 3, 0], [2, 0, 0], [1, 0.5, 0]]
    cells = {"line": [[0, 1], [2, 0]], "line3": [[0, 3, 4]], "vertex": [[0]]}
    mesh = gfe.read_mesh(meshio.Mesh(points, cells, cell_sets={"joint": [[], [], [0]]}))
    u = position(mesh, 2)
    parabola = 2**0.5 + np.arcsinh(1)
    assert size_of(u) == pytest.approx(5 + parabola, rel=1e-3)
    assert [flux(u, along(*axis), "tangent") for axis in np.eye(3)] == pytest.approx([2, -3, 2])
    assert u.space.boundary_nodes("joint").tolist() == [0]


@pytest.mark.parametrize("mesh", [box(), ellipsoid(1)])
def test_paraview_gets_cells_that_are_wound_outward(tmp_path, mesh):
    u = position(mesh, 2)
    gfe.write_vtk(tmp_path / "u.vtu", u=u)
    file = meshio.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(file.point_data["u"], file.points, atol=1e-14)
    for block in file.cells:
        a, b, c = file.points[block.data.T[:3]] - file.points.mean(axis=0)
        assert ((np.cross(b - a, c - a) * a).sum(axis=1) > 0).all()
    assert flux(position(gfe.read_mesh(tmp_path / "u.vtu"), 2)) == pytest.approx(flux(u))
