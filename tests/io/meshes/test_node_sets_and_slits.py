"""Node sets, slits and hanging nodes, from the file to the space and through `save`."""

import dataclasses
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from hypothesis import strategies as st

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ARCHIVE = Path(__file__).parents[2] / "archive"


def box(x, y, z=None, quadratic=False):
    """The type and nodes of an Abaqus quadrilateral or hexahedron."""
    ring = np.array([(x[0], y[0]), (x[1], y[0]), (x[1], y[1]), (x[0], y[1])], float)
    if z:
        return "C3D8", [(*p, height) for height in z for p in ring]
    return ("CPS8", with_middles(ring)) if quadratic else ("CPS4", ring)


def triangle(*corners, z=None, quadratic=False):
    if z:
        return "C3D6", [(*p, height) for height in z for p in corners]
    return ("CPS6", with_middles(np.array(corners))) if quadratic else ("CPS3", corners)


def with_middles(ring):
    return np.vstack([ring, (ring + np.roll(ring, -1, axis=0)) / 2])


@pytest.fixture
def read(tmp_path):
    """Cells share the nodes at one place, but for those where `apart(cell, x)` differs."""

    def read(cells, apart=lambda cell, x: False, bend=lambda x: x, **sets):
        numbers, text = {}, ""
        for i, (kind, nodes) in enumerate(cells):
            keys = [(tuple(map(float, x)), bool(apart(i, x))) for x in nodes]
            own = [numbers.setdefault(key, len(numbers) + 1) for key in keys]
            text += f"*Element,type={kind}\n{i + 1},{','.join(map(str, own))}\n"
        for name, nodes in sets.items():
            own = [numbers.setdefault((x, False), len(numbers) + 1) for x in nodes]
            text += f"*Nset,nset={name}\n{','.join(map(str, own))}\n"
        rows = "".join(f"{n},{','.join(map(str, bend(x)))}\n" for (x, _), n in numbers.items())
        (tmp_path / "a.inp").write_text("*Node\n" + rows + text)
        return gfe.read_mesh(tmp_path / "a.inp")

    return read


def space_on(mesh, order=1):
    return gfe.GFESpace.lagrange(mesh, Euclidean(1), order=order)


def abscissa(space):
    return space.interpolate(lambda x: x[:1].T)


def reloaded(space, folder):
    abscissa(space).save(folder / "u.npz")
    return gfe.load(folder / "u.npz").space


def places(space, name):
    return set(map(tuple, space.nodes[:, space.boundary_nodes(name)].T.round(9).tolist()))


def measure(space, on="boundary"):
    return gfe.Energy(lambda u, w: 1 + 0 * u[0], on=on)(abscissa(space))


def mixed(**options):
    """[0, 2]², with two squares on the left and four triangles on the right."""
    cells = [box((0, 1), (y, y + 1), **options) for y in (0, 1)]
    for y in (0, 1):
        cells.append(triangle((1, y), (2, y), (2, y + 1), **options))
        cells.append(triangle((1, y), (2, y + 1), (1, y + 1), **options))
    return cells


SQUARES = [box((x, x + 1), (y, y + 1)) for x in (0, 1) for y in (0, 1)]
FIX = [(0, 0), (0, 1), (1, 1)]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cells", [SQUARES, mixed(), mixed(quadratic=True)])
def test_a_set_has_its_nodes_and_those_of_the_facets_it_spans(read, tmp_path, cells, order):
    space = space_on(read(cells, FIX=FIX, PIN=[(2, 2)]), order)
    for each in space, reloaded(space, tmp_path):
        assert places(each, "FIX") == {*FIX, *[(0, 0.5)] * (order - 1)}
        assert places(each, "PIN") == {(2, 2)}
        assert measure(each, "FIX") == pytest.approx(1)
        assert measure(each, "PIN") == 1
        assert measure(each, "nodes:FIX") == len(FIX) + order - 1
        with pytest.raises(ValueError, match="node sets.*fixed=.*PIN"):
            measure(each, "pin")


def test_a_pin_holds_a_solution(read):
    start = abscissa(space_on(read(mixed(), PIN=[(1, 1)]), 2))
    u = gfe.minimize(gfe.models.Harmonic(), start, fixed="PIN").u
    np.testing.assert_allclose(u.values, 1, atol=1e-7)


def test_nodes_between_vertices_at_each_order(read):
    edge = [(1, 0), (1.5, 0.5), (2, 1)]
    mesh = read(mixed(quadratic=True)[2:], EDGE=edge, MIDDLE=edge[1:2])
    for order in 1, 2, 3, 4:
        space, steps = space_on(mesh, order), np.linspace(0, 1, order + 1).round(9)
        assert places(space, "EDGE") == {(round(1 + s, 9), s) for s in steps}
        if order % 2:
            with pytest.raises(ValueError, match=r"between vertices, near \[1.5, 0.5\].*order=2"):
                space.boundary_nodes("MIDDLE")
        else:
            assert places(space, "MIDDLE") == {edge[1]}


def test_a_node_of_no_cell_is_reported_when_it_is_used(read):
    space = space_on(read(SQUARES, OFF=[(5, 5)], SOME=[(5, 5), (1, 1)]))
    with pytest.raises(ValueError, match="no cell"):
        space.boundary_nodes("OFF")
    with pytest.warns(UserWarning, match="incomplete"):
        assert places(space, "SOME") == {(1, 1)}


def test_a_physical_point_leaves_its_number_to_a_boundary(tmp_path):
    cells = [("vertex", [[2], [0], [1]]), ("line", [[0, 1]]), ("triangle", [[0, 1, 2]])]
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [[1, 2, 2], [1], [1]])
    source = meshio.Mesh(np.eye(3)[:, :2], cells, cell_data=tags)
    source.write(tmp_path / "a.msh", "gmsh22", binary=False)
    space = space_on(gfe.read_mesh(tmp_path / "a.msh"), 2)
    assert places(space, 1) == {(1, 0), (0.5, 0.5), (0, 1)}
    assert places(space, "nodes:1") == {(0, 0)}
    assert places(space, 2) == {(1, 0), (0, 1)}


def test_sets_follow_copies_of_the_mesh(read):
    mesh = read(SQUARES, FIX=FIX).scaled([2, 3]).translated([1, 0])
    mesh = mesh.with_boundaries({"top": lambda x: x[1] == 6}).with_subdomains({"a": np.arange(2)})
    mesh = pickle.loads(pickle.dumps(dataclasses.replace(mesh, doflocs=-mesh.p)))
    assert type(mesh) is skfem.MeshQuad1
    assert places(space_on(mesh), "FIX") == {(-1, 0), (-1, -3), (-3, -3)}
    renamed = mesh.with_boundaries({"FIX": lambda x: x[0] == -5})
    assert places(space_on(renamed), "FIX") == {(-5, 0), (-5, -3), (-5, -6)}


@pytest.mark.parametrize("change", [lambda m: m.refined(), lambda m: m.restrict(np.array([0, 3]))])
def test_renumbering_loses_no_nodes_silently(read, tmp_path, change):
    space = space_on(change(read(SQUARES, FIX=FIX, SIDE=FIX[:2], PIN=[(2, 2)])))
    for each in space, reloaded(space, tmp_path):
        with pytest.raises(ValueError, match="refined or restrict"):
            each.boundary_nodes("PIN")
        with pytest.warns(UserWarning, match="incomplete"):
            assert places(each, "FIX") == places(each, "SIDE") >= set(FIX[:2])


SLITS = {  # the cells on one side, and the nodes that they have for themselves
    "between the parts": lambda cell, x: cell >= 2 and x[0] == 1 and x[1] < 1,
    "in the squares": lambda cell, x: cell == 1 and x[0] < 1 and x[1] == 1,
    "in the triangles": lambda cell, x: cell >= 4 and x[0] > 1 and x[1] == 1,
}


@pytest.mark.parametrize("options", [{}, {"quadratic": True}, {"z": (0, 1)}])
@pytest.mark.parametrize("slit", SLITS)
def test_a_slit_stays_open(read, tmp_path, slit, options):
    parts = read(mixed(**options), SLITS[slit])
    layers = 2 if "z" in options else 1
    space = space_on([part.scaled(3.0) for part in parts[::-1]])
    for each in space, reloaded(space, tmp_path):
        assert each.nodes.shape[1] == 10 * layers
        assert measure(each) == pytest.approx(9 * 18 if layers == 2 else 3 * 10)
    gfe.write_vtk(tmp_path / "u.vtu", u=abscissa(each))
    points = meshio.read(tmp_path / "u.vtu").points
    doubled = len(points) - len(np.unique(points.round(9), axis=0))
    assert doubled == (2 if options else 1)


def test_separate_meshes_are_joined_and_keep_their_slits(read):
    parts = read(mixed(), SLITS["between the parts"])
    beside = [part.translated([2, 0]) for part in parts]
    assert measure(space_on(parts + beside)) == pytest.approx(12 + 4)
    below = [part.mirrored((0, 1)) for part in parts]
    assert measure(space_on(parts + below, 2)) == pytest.approx(12 + 4)
    assert space_on(parts + below).nodes.shape[1] == 16
    cut = read(SQUARES, lambda cell, x: cell >= 2 and tuple(x) == (1, 0))
    assert space_on([cut, cut.mirrored((0, 1))]).nodes.shape[1] == 16
    lid = skfem.MeshTri.init_tensor(np.arange(3), np.array([-1, 0]))
    for cells in SQUARES, mixed():
        cut = read(cells, lambda cell, x: cell >= 2 and x[0] == 1 and x[1] < 2)
        meshes = [lid, *(cut if isinstance(cut, list) else [cut])]
        for step in 1, -1:
            assert measure(space_on(meshes[::step])) == pytest.approx(10 + 4)


def test_refining_the_sides_of_a_slit_is_reported(read):
    parts = read(mixed(), SLITS["between the parts"])
    with pytest.warns(UserWarning, match="may close the slit"):
        space_on([part.refined() for part in parts])


def halved(**options):
    """A square with two half squares on its right."""
    halves = [box((1, 2), y, **options) for y in [(0, 0.5), (0.5, 1)]]
    return [box((0, 1), (0, 1), **options), *halves]


def bulge(x):
    return x[0] + 0.4 * x[1] * (1 - x[1]), *x[1:]


@pytest.mark.parametrize(
    ("options", "bend", "place"),
    [
        ({}, tuple, "1, 0.5"),
        ({"z": (0, 1)}, tuple, "1, 0.5, 0"),
        ({"quadratic": 1}, bulge, "1.1, "),
    ],
)
def test_a_hanging_node_is_reported_once_and_a_slit_never(read, options, bend, place):
    with pytest.warns(UserWarning, match=rf"hanging node at \({place}"):
        mesh = read(halved(**options), bend=bend)
    space_on(mesh)
    space_on(read(halved(**options), lambda cell, x: cell > 0 and x[1] == 0, bend))


def test_the_sides_of_a_slit_between_parts_need_not_match(read):
    cells = [triangle((0, 0), (1, 0), (1, 1)), *halved()[1:]]
    parts = read(cells, lambda cell, x: cell > 0 and x[1] == 0)
    assert measure(space_on(parts)) == pytest.approx(6 + 2**0.5)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([2, 3]), st.integers(0, 999), st.integers(-9, 3), st.integers(-3, 0))
def test_one_split_cell_among_many_is_found(dim, seed, size, thinness):
    rng = np.random.default_rng(seed)
    mesh = (skfem.MeshTri if dim == 2 else skfem.MeshTet).init_tensor(*[np.arange(5.0)] * dim)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * 10.0**size
    turn[0] *= 10.0**thinness
    p = turn @ (mesh.p + rng.uniform(-0.1, 0.1, mesh.p.shape))
    space_on(type(mesh)(p, mesh.t))
    cell = rng.choice(np.flatnonzero(~np.isin(mesh.t[0], mesh.boundary_nodes())))
    t = np.c_[mesh.t, mesh.t[:, cell]]
    t[0, cell] = t[1, -1] = p.shape[1]
    with pytest.warns(UserWarning, match="hanging node at [^:]*\\):"):
        space_on(type(mesh)(np.c_[p, p[:, mesh.t[:2, cell]].mean(axis=1)], t))


def test_curved_and_thin_meshes_have_no_hanging_nodes():
    strip = skfem.MeshTri([[0, 2, 1, 3.0], [0, 0, 1e-6, 1e-6]], [[0, 1], [1, 2], [2, 3]])
    slanted = dataclasses.replace(strip, doflocs=np.array([[1, -1], [1, 1]]) @ strip.p)
    for mesh in skfem.MeshTri2.init_circle(2), skfem.MeshTet2.init_ball(1), strip, slanted:
        assert len(space_on(mesh).boundary_nodes()) == len(mesh.boundary_nodes())


def test_version_1_keeps_its_own_joins(tmp_path):
    """It joined the lid above to one side of the slit only. Each node holds its own number."""
    old = gfe.load(ARCHIVE / "version1_slit.npz")
    old.save(tmp_path / "u.npz")
    for u in old, gfe.load(tmp_path / "u.npz"):
        np.testing.assert_array_equal(u.values[:, 0], np.arange(9 + 2 + 3))
        assert measure(u.space) == pytest.approx(10 + 4 + 2)


def test_unused_cell_arrays_are_named():
    source = meshio.Mesh(np.eye(3)[:, :2], {"triangle": [[0, 1, 2]]}, cell_data={"mat_id": [[1]]})
    space = space_on(gfe.read_mesh(source).scaled(2.0))
    for on in "1", "subdomain:1":
        with pytest.raises(ValueError, match="tags='mat_id'"):
            measure(space, on)


def test_a_file_of_version_2_opens():
    """It holds x on `mixed(quadratic=True)`, with the slit between the parts. Never rewrite it."""
    u = gfe.load(ARCHIVE / "version2.npz")
    np.testing.assert_allclose(u.values, u.space.nodes[:1].T, atol=1e-15)
    assert len(u.values) == 25 + 2
    assert [measure(u.space), measure(u.space, "FIX")] == pytest.approx([10, 1])
    assert places(u.space, "FIX") == {*FIX, (0, 0.5)}
    assert places(u.space, "MIDDLE") == {(1.5, 1.5)}
