"""Histories, animations, and what the two calls refuse."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted")


def ramp(slope, mesh=skfem.MeshTri, dim=1):
    space = gfe.GFESpace.lagrange(mesh(), Euclidean(dim))
    return space.interpolate(lambda x: slope * np.outer(x[0], np.ones(dim)))


HISTORY = (gfe.Iteration(None, 8.0, 0.5, 0), gfe.Iteration(None, 2.0, 0.0, 1))


@pytest.mark.parametrize(
    "thing", [gfe.Result(None, HISTORY), gfe.ConvergenceError("", None, HISTORY)]
)
def test_history(thing):
    ax = gfe.plot(thing, ax=Figure().subplots())
    assert ax.get_yscale() == "log"
    assert_allclose([line.get_ydata() for line in ax.lines], [[0.5, np.nan], [1, 0.25]])


def test_an_animation_keeps_its_scale_and_saves_as_gif(tmp_path):
    ax = Figure(figsize=(2, 2)).subplots()
    movie = gfe.animate((ramp(slope) for slope in (1, 3, -2)), times=[0, 0.5, 1], fps=10, ax=ax)
    first = ax.collections[-1]
    assert_allclose([first.get_array().max(), *first.get_clim()], [1, -2, 3])
    count = len(ax.collections)
    movie.save(tmp_path / "ramp.gif", writer="pillow")
    last = ax.collections[-1]
    assert_allclose([last.get_array().min(), *last.get_clim()], [-2, -2, 3])
    assert (len(ax.collections), ax.get_title()) == (count, "$t$ = 1")
    with Image.open(tmp_path / "ramp.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 100)


def test_a_notebook_gets_a_player_and_no_setting_changes():
    plt.close(plt.figure())
    settings, figures = dict(matplotlib.rcParams), plt.get_fignums()
    html = gfe.animate([ramp(slope, skfem.MeshLine, 2) for slope in (1, 2)])._repr_html_()
    assert html.count("data:image/png") == 2
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == (settings, figures)


@pytest.mark.parametrize("mesh", [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet])
@pytest.mark.parametrize("dim", [1, 3, 4])
def test_a_zero_field_is_drawn_without_warnings(mesh, dim, recwarn):
    ax = Figure(figsize=(2, 2)).add_subplot(projection="3d" if mesh is skfem.MeshTet else None)
    gfe.plot(ramp(0, mesh, dim), ax=ax, glyphs=8, colorbar=False).figure.draw_without_rendering()
    # Older matplotlib calls pyparsing by names that it has deprecated since.
    warned = [each for each in recwarn if "Pyparsing" not in each.category.__name__]
    assert (len(ax.figure.axes), warned) == (1, [])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gfe.plot(iter([ramp(1)])), "list or dictionary"),
        (lambda: gfe.plot(ramp(slope) for slope in (1, 2)), "use animate"),
        (lambda: gfe.plot(ramp(1).values), "from_image"),
        (lambda: gfe.plot(skfem.MeshTri()), "space.interpolate"),
        (lambda: gfe.plot(ramp(1), cell=0), r"Hypersphere\(2\)"),
        (lambda: gfe.plot(ramp(1), factor=0), "is no product"),
        (lambda: gfe.plot(ramp(1), glyphs=-1), "whole number"),
        (lambda: gfe.plot(ramp(1), ax=Figure().subplots(2)), "one matplotlib Axes"),
        (lambda: gfe.plot(ramp(1, skfem.MeshTet), ax=Figure().subplots()), "projection='3d'"),
        (lambda: gfe.plot(gfe.ConvergenceError("")), "no history"),
        (lambda: gfe.animate(ramp(1)), "use plot"),
        (lambda: gfe.animate([]), "no states"),
        (lambda: gfe.animate([ramp(1)], times=[0, 1]), "1 states, but 2 times"),
        (lambda: gfe.animate([ramp(1)], fps=0), "positive"),
        (lambda: gfe.animate([ramp(1), ramp(1, skfem.MeshQuad)]), "State 1"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, message):
    figures = plt.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert plt.get_fignums() == figures
