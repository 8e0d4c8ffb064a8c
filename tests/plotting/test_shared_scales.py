"""Several fields in one call, by matplotlib and by PyVista. Nothing here is rendered by VTK."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from manifolds import ALL
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import S2, interval, scatter, unit, wavy

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted")
BODY = ProductManifold([Euclidean(3), S2])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def pyvista():
    module = pytest.importorskip("pyvista")
    yield module
    module.close_all()


def square(cells, kind=skfem.MeshTri):
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def field(manifold, f, mesh=None, *options):
    return gfe.GFESpace.lagrange(mesh or square(2), manifold, *options).interpolate(f)


def ramp(slope, mesh=None, direction=(1,)):
    return field(
        Euclidean(len(direction)), lambda x: np.outer(slope * (x[0] + 0.5), direction), mesh
    )


def shell(height, mesh=None):
    def placed(x):
        position = np.c_[x[0], x[-1] * (len(x) - 1), height * (x[0] + 0.5)]
        return np.stack([position, np.tile([0, 1.0, 0], (len(position), 1))], axis=1)

    return field(BODY, placed, mesh)


def tensors(ratio, mesh):
    return field(SPDMatrices(2), lambda x: np.tile(np.diag([ratio, 1]), (x.shape[1], 1, 1)), mesh)


def bar_of(axes):
    (bar,) = set(axes[0].figure.axes) - set(axes)
    return bar


KINDS = {  # each with the range of colours that 1 and 3 take together
    "scalars": (ramp, (0.5, 4.5)),
    "arrows": (lambda a, mesh: ramp(a, mesh, (0.6, 0.8)), (0.5, 4.5)),
    "principal component": (lambda a, mesh: ramp(a, mesh, (0.5,) * 4), (0.5, 4.5)),
    "shells": (shell, (0.5, 4.5)),
    "ellipses": (tensors, (1, 3)),
    "sphere": (lambda a, mesh: field(S2, lambda x: wavy(x / a), mesh), (-1, 1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_one_bar_spans_all_fields(kind):
    make, limits = KINDS[kind]
    axes = gfe.plot({"a": make(1, square(2)), "b": make(3, square(3, skfem.MeshQuad))}, glyphs=9)
    assert [ax.get_title() for ax in axes] == ["a", "b"]
    assert_allclose(bar_of(axes).get_ylim(), limits, atol=1e-9)


def test_each_picture_uses_the_shared_scale():
    given = Figure().subplots(1, 2)
    axes = gfe.plot([ramp(1, None, (1, 0)), ramp(3, None, (1, 0))], ax=given, colorbar=False)
    assert axes == list(given) == given[0].figure.axes
    for ax in axes:
        assert_allclose(ax.collections[-2].get_clim(), (0.5, 4.5))
    assert_allclose(3 * axes[0].collections[-1].U, axes[1].collections[-1].U)


def test_a_movie_has_one_scale_for_all_fields_and_times():
    axes = Figure().subplots(1, 2)
    states = [{"a": ramp(1), "b": ramp(2)}, {"b": ramp(-2), "a": ramp(4)}]
    gfe.animate(states, times=[0, 7], ax=axes)._func(1)
    assert_allclose(bar_of(axes).get_ylim(), (-3, 6))
    assert_allclose([ax.collections[-1].get_array().max() for ax in axes], [6, -1])
    assert axes[0].figure.get_suptitle() == "$t$ = 7"


def test_rods_on_different_meshes():
    assert len(gfe.plot([shell(1, interval(2)), shell(2, interval(7))])[0].figure.axes) == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gfe.plot([]), "no fields"),
        (lambda: gfe.plot([ramp(1), shell(1)]), "Field 1.*share no scale"),
        (lambda: gfe.plot([ramp(1)] * 2, ax=Figure().subplots()), "2 fields, but 1 axes"),
        (lambda: gfe.plot([ramp(1)] * 2, ax=[Figure().subplots() for _ in "ab"]), "one figure"),
        (lambda: gfe.animate([[ramp(1)] * 2, ramp(1)]), "State 1 has 1 fields"),
        (lambda: gfe.animate([{"a": ramp(1)}, {"b": ramp(1)}]), "State 1 names"),
    ],
)
def test_what_cannot_share_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_missing_pyvista_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ModuleNotFoundError, match="pip install.*interactive"):
        gfe.plot3d(ramp(1))


def actors(plotter, index=0):
    found = plotter.renderers[index].actors.values()
    return [
        actor
        for actor in found
        if hasattr(getattr(actor, "mapper", None), "dataset") and actor.visibility
    ]


@pytest.mark.parametrize(
    ("mesh", "order"),
    [
        *((kind(), 1) for kind in (skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex)),
        *((kind(), 2) for kind in (skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex)),
        (skfem.MeshTri2.init_circle(1), 1),
        (skfem.MeshTri(), 3),
    ],
)
def test_a_scene_holds_what_paraview_would(pyvista, tmp_path, mesh, order):
    u = field(S2, lambda x: wavy(x / 2), mesh, order)
    gfe.write_vtk(tmp_path / "u.vtu", u=u)
    file, drawn = (
        pyvista.read(tmp_path / "u.vtu"),
        actors(gfe.plot3d(u, glyphs=0))[0].mapper.dataset,
    )
    for name in ("points", "cells", "celltypes"):
        assert_allclose(getattr(drawn, name), getattr(file, name))
    assert_allclose(drawn["colour"], file["u"][:, 2], atol=1e-13)


@pytest.mark.parametrize("mesh", [square(1), skfem.MeshHex()], ids=["flat", "solid"])
@pytest.mark.parametrize(
    "name", ["plane", "circle", "3-sphere", "ball", "RP2", "SO3", "SPD3", "SE2", "R3 x S2"]
)
def test_each_view_makes_a_scene(pyvista, name, mesh):
    make, centre = ALL[name]
    u = field(make(), lambda x: scatter(make(), centre, x.shape[1], 0.3), mesh)
    meshes = [actor.mapper.dataset for actor in actors(gfe.plot3d(u, glyphs=8))]
    assert len(meshes) >= 2
    assert all(each.n_cells and np.isfinite(each.points).all() for each in meshes)


def test_shells_are_deformed_and_share_a_bar(pyvista):
    shells = [shell(1), shell(3)]
    plotter = gfe.plot3d(shells)
    assert len(plotter.scalar_bars) == 1
    for index, u in enumerate(shells):
        skin = actors(plotter, index)[0].mapper
        assert_allclose(skin.scalar_range, (0.5, 4.5))
        assert_allclose(np.sort(skin.dataset.points, axis=0), np.sort(u.values[:, 0], axis=0))


def test_a_rod_lies_along_its_positions(pyvista):
    (beam,) = actors(gfe.plot3d(shell(2, interval(3)), glyphs=0))
    assert_allclose(beam.mapper.dataset.bounds, [0, 1, 0, 0, 1, 3], atol=0.03)


def test_a_defect_is_marked_where_it_is(pyvista):
    u = field(Hypersphere(1), lambda x: unit(x.T - [0.43, 0.56]), square(6), 1, "nonconforming")
    mark = actors(gfe.plot3d(u, defects=True))[-1].mapper.dataset
    assert_allclose(mark.center, [0.43, 0.56, 0], atol=0.03)


def test_what_a_scene_refuses(pyvista):
    with pytest.raises(ValueError, match="is a graph"):
        gfe.plot3d(ramp(1, interval(2)))
    with pytest.raises(ValueError, match="2 fields, but 1 subplots"):
        gfe.plot3d([ramp(1)] * 2, plotter=pyvista.Plotter())
    with pytest.raises(TypeError, match="pyvista.Plotter, not Figure"):
        gfe.plot3d(ramp(1), plotter=Figure())
