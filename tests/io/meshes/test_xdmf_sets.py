"""The Sets of XDMF, and the Order of a Topology."""

import pytest
from geomstats.geometry.euclidean import Euclidean

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error")


def item(numbers):
    return f'<DataItem Dimensions="{len(numbers.split())}">{numbers}</DataItem>'


def named(name, member, numbers):
    return f'<Set Name="{name}" SetType="{member}">{item(numbers)}</Set>'


def square(x=0, topology='Type="Triangle"', cells="0 1 2 0 2 3", sets=""):
    """A grid on the unit square that begins at `x`."""
    points = item(f"{x} 0 {x + 1} 0 {x + 1} 1 {x} 1")
    geometry = f'<Geometry Type="XY">{points}</Geometry>'
    return f"<Grid><Topology {topology}>{item(cells)}</Topology>{geometry}{sets}</Grid>"


@pytest.fixture
def read(tmp_path):
    def read(body):
        (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{body}</Domain></Xdmf>")
        return gfe.read_mesh(tmp_path / "a.xdmf")

    return read


def centroid(mesh, on):
    u = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate([1.0])
    return gfe.integrate(lambda u, w: w.x, u, on=on) / gfe.integrate(lambda u, w: u[0], u, on=on)


def test_sets_of_cells_and_nodes_are_subdomains_boundaries_and_node_sets(read):
    sets = named("upper", "Cell", "1") + named("right", "Node", "1 2") + named("tip", "Node", "3")
    mesh = read(square(sets=sets + named("none", "Node", "") + named("nothing", "Cell", "")))
    assert centroid(mesh, "upper") == pytest.approx([1 / 3, 2 / 3])
    assert centroid(mesh, "right") == pytest.approx([1, 0.5])
    assert centroid(mesh, "tip") == pytest.approx([0, 1])


def test_sets_reach_over_pieces_and_shapes(read):
    first = square(sets=named("base", "Node", "0 1") + named("part", "Cell", "0"))
    sets = named("base", "Node", "0 1") + named("part", "Cell", "1") + named("edge", "Cell", "0")
    mesh = read(first + square(1, 'Type="Mixed"', "2 2 1 2  5 0 1 2 3", sets))
    assert centroid(mesh, "base") == pytest.approx([1, 0])
    assert centroid(mesh, "edge") == pytest.approx([2, 0.5])
    assert centroid(mesh, "part") == pytest.approx([(1 / 3 + 1.5) / 1.5, (1 / 6 + 0.5) / 1.5])


def test_a_set_in_a_grid_that_repeats_the_cells(read):
    links = '<Topology Reference="//Topology"/><Geometry Reference="//Geometry"/>'
    mesh = read(square() + f"<Grid>{links}{named('upper', 'Cell', '1')}</Grid>")
    assert centroid(mesh, "upper") == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (square(sets=named("wall", "Face", "0")), "Set 'wall' is not read.*'face'"),
        (square(sets=named("far", "Node", "4")), "Set 'far' is not read.*node 4"),
        (square(sets=named("far", "Cell", "-1")), "Set 'far' is not read.*cell -1"),
        (square(sets=named("", "Cell", "0")), "no Name"),
        (f"<Grid>{square()}{named('all', 'Cell', '0')}</Grid>", "Set 'all' is not read.*no cells"),
        (square() + '<Grid Name="half" GridType="Subset"/>', "Subset 'half' is not read"),
        (square(topology='Type="Triangle" Order="1"'), "Order '1' is not applied"),
    ],
)
def test_what_is_not_read_is_named(read, body, message):
    with pytest.warns(UserWarning, match=message):
        assert read(body).nelements == 2


def test_the_order_of_a_topology(read):
    mesh = read(square(topology='Type="Quadrilateral" Order="0 1 3 2"', cells="0 1 3 2"))
    assert mesh.t.ravel().tolist() == [0, 1, 2, 3]


def test_an_order_that_is_not_its_own_inverse_says_how_it_is_read(read):
    with pytest.warns(UserWarning, match="Order '0 2 3 1' is taken"):
        mesh = read(square(topology='Type="Quadrilateral" Order="0 2 3 1"', cells="0 3 1 2"))
    assert mesh.t.ravel().tolist() == [0, 1, 2, 3]
