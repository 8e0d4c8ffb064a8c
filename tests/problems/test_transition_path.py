"""Paths of least energy: their saddles against closed forms, and what a user does with them."""

import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import root
from scipy.signal import argrelmin
from scipy.spatial.transform import Rotation

import gfe_geom as gfe
from gfe_geom.solvers.transition.string import String
from validation import barriers

HARMONIC = gfe.models.Harmonic()
WELLS = HARMONIC + gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2 / 4)
KINK = 2 * np.sqrt(2) / 3  # the energy of a wall between those wells
CIRCLE = np.linspace(0, 2 * np.pi, 4)


def line(manifold, cells=2, length=1.0, order=1, rule="geodesic"):
    mesh = skfem.MeshLine(np.linspace(0, length, cells + 1))
    return gfe.GFESpace.lagrange(mesh, manifold, order, rule)


def constants(space, *values):
    return [space.interpolate(np.array(value, float)) for value in values]


def scalars(*values):
    return constants(line(Euclidean(1)), *np.c_[list(values)])


def assert_descends_from_each_saddle(path):
    critical = [k for k, kind in enumerate(path.kinds) if kind != "regular"]
    kinds = [path.kinds[k] for k in critical]
    assert kinds == ["minimum", *["saddle", "minimum"] * len(path.saddles)]
    for number, (first, last) in enumerate(zip(critical, critical[1:], strict=False)):
        assert ((-1) ** number * np.diff(path.energies[first : last + 1]) > 0).all()


@pytest.mark.parametrize("field", [0.3, 0.99])
def test_a_particle_turns_over_the_side_of_the_field(field):
    energy, guess = barriers.particle(field)
    path = gfe.transition_path(energy, guess)
    assert path.barrier == pytest.approx(barriers.particle_barrier(field), rel=1e-9, abs=0)
    assert np.allclose(path.saddle.values, [1, 0, 0], atol=1e-9)
    assert path.energies == pytest.approx([energy(u) for u in path.states], rel=1e-12, abs=0)
    assert (len(path.states), path.index, path.minima) == (15, 1, ())
    assert_descends_from_each_saddle(path)


@pytest.mark.parametrize("rule", ["geodesic", "nonconforming"])
def test_a_wire_leaves_the_symmetric_guess_alike_in_each_run(rule):
    """The guess runs over a saddle of index 4, and the wall may turn about the axis."""
    energy, guess = barriers.wire(120, rule)
    path, again = (gfe.transition_path(energy, guess) for _ in range(2))
    assert path.barrier == pytest.approx(barriers.WALL_ENERGY, rel=1e-3)
    assert np.array_equal(path.saddle.values, again.saddle.values)
    lowest, zero, third = gfe.eigenmodes(energy, path.saddle, count=3)[0]
    assert lowest < 0 and abs(zero) < 1e-6 * abs(lowest) and third > 0
    assert path.index == 1


@pytest.mark.slow
def test_a_plateau_whose_curvature_is_lost_in_rounding():
    path = gfe.transition_path(*barriers.wire(200, length=400))
    assert path.barrier == pytest.approx(barriers.WALL_ENERGY, rel=1e-3)
    assert path.index == 1


@pytest.mark.parametrize("hardness", [1e-3, 1e-7])
def test_a_second_unstable_mode_is_left_however_soft(hardness):
    energy = HARMONIC + gfe.Energy(lambda u, w: w.k * u[0] ** 2 - u[2] ** 2, k=hardness)
    guess = constants(line(Hypersphere(2)), [0, 0, 1], [1, 0, 0], [0, 0, -1])
    saddle = gfe.transition_path(energy, guess).saddle
    assert np.allclose(np.abs(saddle.values), [0, 1, 0], atol=1e-6)


@pytest.mark.slow
def test_a_buckled_arch_passes_through_its_second_mode():
    path = gfe.transition_path(*barriers.arch(8, 1e5), images=9)
    assert path.barrier == pytest.approx(barriers.arch_barrier(), rel=3e-3)
    assert path.saddle([[0.5]])[0, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_an_arch_whose_guess_crumples(monkeypatch):
    """Halfway between its two states, the rod is straight and has half its length."""
    monkeypatch.setattr(barriers, "SHORTENING", 0.5)
    path = gfe.transition_path(*barriers.arch(8, 1e8))
    assert path.barrier == pytest.approx(barriers.arch_barrier(), rel=3e-3)


def banana(x, y):
    return (x**2 - 1) ** 2 + 3 * (y - 1 + x**2) ** 2


def test_the_gradient_is_tangent_to_the_path():
    energy = 100 * HARMONIC + gfe.Energy(lambda u, w: banana(u[0], u[1]))
    path = gfe.transition_path(energy, constants(line(Euclidean(2)), [-1, 0], [1, 0]), images=41)
    points = np.array([u.values[0] for u in path.states])
    gradients = np.array([autograd.grad(lambda p: banana(*p))(p) for p in points[5:17]])
    chords = points[6:18] - points[4:16]
    lengths = np.linalg.norm(gradients, axis=1) * np.linalg.norm(chords, axis=1)
    assert (np.sum(gradients * chords, axis=1) / lengths).min() > 0.995
    assert np.allclose(path.saddle.values, [0, 1], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-4, 100])
def test_the_components_of_a_vector_may_differ_in_size(unit):
    """With a large unit, the path is a hairpin."""

    def density(u, w):
        return 50 * (u.grad[0, 0] ** 2 + (u.grad[1, 0] / unit) ** 2) + banana(u[0], u[1] / unit)

    path = gfe.transition_path(gfe.Energy(density), constants(line(Euclidean(2)), [-1, 0], [1, 0]))
    assert np.allclose(path.saddle.values / [1, unit], [0, 1], atol=1e-8)


@pytest.mark.parametrize("place", [-0.62, 0.37])
def test_a_narrow_minimum_on_a_flank_is_reported(place):
    def density(x):
        return (x**2 - 1) ** 2 + 0.04 * np.sign(place) * anp.tanh((x - place) / 0.02)

    energy = 1e4 * HARMONIC + gfe.Energy(lambda u, w: density(u[0]))
    path = gfe.transition_path(energy, scalars(-1, 1))
    x = place + np.linspace(-0.1, 0.1, 20_001)
    [exact] = x[argrelmin(density(x))]
    assert [u.values[0, 0] for u in path.minima] == pytest.approx([exact], abs=1e-5)
    assert_descends_from_each_saddle(path)


@pytest.mark.slow
def test_a_defect_that_pins_a_wall_between_two_images_is_reported():
    """In the first string, the wall moves by three times its width from one image to the next."""

    def defect(u, w):
        return -0.004 * u[0] - anp.exp(-((w.x[0] - 17) ** 2)) * (u[0] ** 2 - 1) ** 2 / 16

    guess = constants(line(Euclidean(1), 60, 60, 2), [-1], [1])
    path = gfe.transition_path(WELLS + gfe.Energy(defect), guess)
    [pinned] = path.minima
    assert np.prod(pinned([[16.5, 17.5]])) < 0 and len(path.states) == 15


@pytest.mark.parametrize("ratio", [1, 2])
def test_a_shift_of_a_free_body_hides_no_saddle(ratio):
    """Each of two bonds snaps from the length 1 to 2. An image can dodge either by a shift."""

    def bond(u, w):
        square = anp.sum(u.grad**2, axis=(0, 1))
        return anp.where(w.x[0] > 0.5, ratio, 1) * ((square - 1) * (square - 4)) ** 2

    space = line(Euclidean(2))
    short = space.interpolate(lambda x: x.T * [1, 0])
    long = space.interpolate(lambda x: x.T * [1.6, 1.2] + [3, 0])
    energy = gfe.Energy(bond)
    path = gfe.transition_path(energy, [short, long])
    assert sorted(map(energy, path.saddles)) == pytest.approx([1.5**4 / 2, ratio * 1.5**4 / 2])


@pytest.mark.slow
def test_one_node_snaps_by_itself():
    """The point y at a quarter of a string sees 2 y² + k (y² − 1)², and has next to no volume."""
    k = 1e4
    space = line(Euclidean(1), 2000)
    energy = HARMONIC + k * gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2, on=[0.25])
    guess = [space.interpolate(lambda x, y=y: y * np.minimum(4 * x.T, 1)) for y in (-1, 1)]
    path = gfe.transition_path(energy, guess, [0], images=5, max_iterations=60)
    assert path.barrier == pytest.approx(k - 2 + 1 / k, rel=1e-10)
    assert_descends_from_each_saddle(path)


def thin_wall(cells):
    wells = 1e4 * gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2).lumped()
    return HARMONIC + wells, constants(line(Euclidean(1), cells), [-1], [1])


@pytest.mark.slow
def test_a_wall_that_is_thinner_than_a_cell_is_pinned_in_each():
    with pytest.warns(UserWarning, match="thinner than a cell"):
        path = gfe.transition_path(*thin_wall(12))
    assert len(path.minima) == 12
    assert_descends_from_each_saddle(path)


def test_a_failure_names_a_wall_that_is_thinner_than_a_cell():
    with pytest.raises(gfe.ConvergenceError, match="thinner than a cell"):
        gfe.transition_path(*thin_wall(12), max_iterations=2)


def test_values_in_the_void_may_differ():
    """Two particles of 2 nm switch one after the other."""
    magnet = gfe.models.Micromagnetics(
        exchange=1e-11,
        anisotropy=1e5,
        saturation_magnetization=gfe.ByCell([8e5, 0, 0, 8e5]),
        length_unit=1e-9,
    )
    space = line(Hypersphere(2), 4, 8, rule="nonconforming")
    path = gfe.transition_path(magnet, constants(space, [0, 0, 1], [1, 0, 0], [0, 0, -1]))
    assert path.barrier == pytest.approx(2e-4) and len(path.minima) == 1


def three_wells(p):
    centres = [-1, 0], [0, 0.6], [1, 0]
    hollows = (anp.exp(-6 * ((p[0] - x) ** 2 + (p[1] - y) ** 2)) for x, y in centres)
    return 0.1 * (p[0] - 0.3) ** 2 + 0.1 * p[1] ** 2 - sum(hollows)


@pytest.mark.parametrize("images", [3, 15])
def test_a_minimum_beside_the_guess_is_reported(images):
    energy = 100 * HARMONIC + gfe.Energy(lambda u, w: three_wells(u))
    guess = constants(line(Euclidean(2)), [-1, 0], [1, 0])
    path = gfe.transition_path(energy, guess, images=images)
    starts = [-0.5, 0.3], [0, 0.6], [0.5, 0.3]
    exact = [root(autograd.grad(three_wells), start, tol=1e-13).x for start in starts]
    found = path.saddles[0], *path.minima, path.saddles[1]
    assert np.allclose([u.values[0] for u in found], exact, atol=1e-8)
    assert path.saddle is path.saddles[0] and len(path.states) == max(images, 5)
    assert "1 minimum on the way" in repr(path)
    assert_descends_from_each_saddle(path)


@pytest.mark.slow
def test_minima_are_found_although_every_image_starts_in_one():
    energy = 10 * HARMONIC + gfe.Energy(lambda u, w: -anp.cos(u[0]))
    path = gfe.transition_path(energy, scalars(0, 16 * np.pi), images=9)
    assert [u.values[0, 0] / np.pi for u in path.minima] == pytest.approx(np.arange(2, 16, 2))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(0, 0.999), st.integers(-12, 12), st.integers(-100, 100), st.booleans(), st.booleans()
)
def test_a_tilted_well_in_any_units_from_either_side(tilt, length, size, backwards, is_rough):
    """Near a tilt of one, the pass lies far nearer to a minimum than any image does."""
    unit = 10.0**length
    force = tilt * 2 / 27**0.5

    def density(x):
        return (x**2 - 1) ** 2 / 4 - force * x

    energy = 10.0**size * (HARMONIC / unit**2 + gfe.Energy(lambda u, w: density(u[0] / unit)))
    left, top, right = np.sort(np.roots([1, 0, -1, -force]).real)
    ends = [left, right + is_rough][:: -1 if backwards else 1]
    path = gfe.transition_path(energy, scalars(*unit * np.array(ends)))
    exact = density(top) - density(right if backwards else left)
    assert path.barrier / 10.0**size == pytest.approx(exact, rel=1e-8)
    assert path.saddle.values / unit == pytest.approx(top, abs=1e-9)


TARGETS = {
    "circle": (Hypersphere(1), lambda u, w: -u[0], np.c_[np.cos(CIRCLE), np.sin(CIRCLE)], 2),
    "rotations": (
        SpecialOrthogonal(3),
        lambda u, w: -u[0, 0] - 2 * u[1, 1] - 3 * u[2, 2],
        Rotation.from_rotvec(np.outer(CIRCLE, [1, 0, 0])).as_matrix(),
        6,  # a half turn about z; that of the guess costs 10
    ),
    "hyperbolic": (
        Hyperboloid(2),
        lambda u, w: banana(u[1], u[2]),
        [[2**0.5, -1, 0], [2**0.5, 1, 0]],
        1,
    ),
    "tensors": (
        SPDMatrices(2),
        lambda u, w: banana(u[0, 1], u[0, 0] - 2) + (u[1, 1] - 2) ** 2,
        [[[2, -1], [-1, 2]], [[2, 1], [1, 2]]],
        1,
    ),
}


@pytest.mark.parametrize("name", TARGETS)
def test_other_targets(name):
    manifold, density, values, barrier = TARGETS[name]
    guess = constants(line(manifold, 1), *values)
    path = gfe.transition_path(10 * HARMONIC + gfe.Energy(density), guess, images=9)
    assert path.barrier == pytest.approx(barrier, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [20, 23, 26])
@pytest.mark.parametrize("length", [9, 10, 11])
def test_all_walls_of_a_guess_in_the_hard_plane_turn_to_one_side(cells, length):
    """Walls that turn to opposite sides are joined over the higher one of the hard plane."""

    def density(m, w):
        return anp.sum(m.grad**2, axis=(0, 1)) / 2 - m[2] ** 2 - m[0] ** 2 / 16

    guess = constants(line(Hypersphere(2), cells, length, 2), [0, 0, 1], [0, 1, 0], [0, 0, -1])
    path = gfe.transition_path(gfe.Energy(density), guess)
    assert path.barrier == pytest.approx(2 * np.sqrt(2 * 15 / 16), rel=1e-3)


@pytest.mark.slow
def test_a_soft_flat_factor_that_is_zero_on_the_guess():
    """It takes the value m₀ / 4, and so lowers the anisotropy in that direction by a sixteenth."""
    unit = 1e-9

    def density(u, w):
        shift, m = u.factors
        coupling = anp.sum((shift.value / unit) ** 2, axis=0) - shift[0] / unit * m[0] / 2
        return anp.sum(m.grad**2, axis=(0, 1)) / 2 - m[2] ** 2 + coupling

    space = line(ProductManifold([Euclidean(3), Hypersphere(2)]), 20, 10, 2)
    guess = constants(space, *([[0, 0, 0], m] for m in ([0, 0, 1], [0, 1, 0], [0, 0, -1])))
    path = gfe.transition_path(gfe.Energy(density), guess, max_iterations=60)
    assert path.barrier == pytest.approx(2 * np.sqrt(2 * 15 / 16), rel=1e-3)


@pytest.mark.slow
def test_fixed_ends_and_a_guess_that_ignores_them():
    space = line(Euclidean(1), 20, 24, 3)
    ends = [space.interpolate(lambda x, c=c: c * np.sin(np.pi * x.T / 24)) for c in (-1, 1)]
    path = gfe.transition_path(WELLS, [ends[0], *constants(space, [0.1]), ends[1]], "boundary")
    assert path.barrier == pytest.approx(KINK, rel=1e-3)
    held = space.boundary_nodes()
    assert all(np.array_equal(u.values[held], ends[0].values[held]) for u in path.states)


def test_tied_ends_need_two_walls():
    guess = constants(line(Euclidean(1), 40, 20, 2), [-1], [1])
    path = gfe.transition_path(WELLS, guess, gfe.Tie([0], [40]))
    assert path.barrier == pytest.approx(2 * KINK, rel=1e-3)


@pytest.mark.slow
def test_multigrid_on_a_square():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 12, 11), np.linspace(0, 2, 4))
    guess = constants(gfe.GFESpace.lagrange(mesh, Euclidean(1), 2), [-1], [1])
    path = gfe.transition_path(WELLS, guess, images=9, linear_solver="multigrid")
    assert path.barrier == pytest.approx(2 * KINK, rel=5e-3)


@pytest.mark.slow
def test_the_stray_field_gives_a_small_film_its_shape_anisotropy():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 4, 5), np.linspace(0, 2, 3))
    space = gfe.GFESpace.lagrange(mesh, Hypersphere(2), 1, "nonconforming")
    film = barriers.magnet(anisotropy=0, thickness=1e-9, stray_field=True)
    along, across, back = constants(space, [1, 0, 0], [0, 1, 0], [-1, 0, 0])
    path = gfe.transition_path(film, [along, across, back], images=9)
    assert path.barrier == pytest.approx(film(across) - film(along), rel=5e-3, abs=0)


@pytest.mark.slow
def test_a_path_slides_round_an_obstacle():
    energy = 100 * HARMONIC + gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2 + u[1] ** 2)
    peg = gfe.Obstacle(lambda u, w: anp.sqrt(u[0] ** 2 + u[1] ** 2) - 0.5)
    guess = constants(line(Euclidean(2)), [-1, 0], [0, 0.8], [1, 0])
    path = gfe.transition_path(energy, guess, peg, images=9)
    assert path.barrier == pytest.approx(1.25, rel=1e-9)
    assert min(np.linalg.norm(u.values, axis=1).min() for u in path.states) > 0.5 - 1e-9
    wall = gfe.Obstacle(lambda u, w: anp.abs(u[0] - 0.33) - 0.01)
    with pytest.raises(gfe.ConvergenceError, match="jumps through"):
        gfe.transition_path(energy, guess[::2], wall)


@pytest.mark.slow
def test_under_a_constraint_on_the_norm_the_saddle_is_the_second_eigenfunction():
    space = line(Euclidean(1), 6, order=4)
    guess = [
        space.interpolate(lambda x, c=c, k=k: c * np.sin(k * np.pi * x.T))
        for c, k in [(1.4, 1), (1.4, 2), (-1.4, 1)]
    ]
    square = gfe.Energy(lambda u, w: u[0] ** 2)

    def path_of(norm):
        fixed = ["boundary", gfe.Constraint(square, norm)]
        return gfe.transition_path(HARMONIC, guess, fixed, images=9)

    path = path_of(1)
    slope = autograd.grad(lambda norm: path_of(norm).barrier)(1.0)
    assert slope == pytest.approx(3 * np.pi**2 / 2, rel=1e-6)
    assert path.barrier == pytest.approx(3 * np.pi**2 / 2, rel=1e-6)
    assert [square(u) for u in path.states] == pytest.approx(np.ones(9), abs=1e-8)


def test_the_derivatives_of_a_barrier_and_its_saddle():
    """The barrier of a wire is 4 √(A K)."""
    guess = barriers.wire(100)[1]

    def barrier(logarithms):
        exchange, anisotropy = anp.exp(logarithms)
        energy = barriers.magnet(exchange=exchange, anisotropy=anisotropy)
        return gfe.transition_path(energy, guess, images=9).barrier

    slopes = autograd.grad(barrier)(np.log([barriers.EXCHANGE, barriers.ANISOTROPY]))
    assert slopes == pytest.approx([barriers.WALL_ENERGY / 2] * 2, rel=3e-3)

    def path(force):
        return gfe.transition_path(WELLS - gfe.Energy(lambda u, w: force * u[0]), scalars(-1, 1))

    assert autograd.grad(lambda f: path(f).saddle.values[0, 0])(0.0) == pytest.approx(-1)
    assert autograd.grad(lambda f: anp.max(path(f).energies))(0.0) == pytest.approx(0, abs=1e-9)
    for regular in (lambda f: path(f).energies[1], lambda f: path(f).states[1].values[0, 0]):
        with pytest.raises(NotImplementedError, match="regular states"):
            autograd.grad(regular)(0.0)


def test_the_derivative_of_a_barrier_over_an_obstacle():
    """The saddle lies on top of the peg, so the barrier is 1 + stiffness · radius²."""

    def barrier(parameters):
        radius, stiffness = parameters
        wells = gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2 + stiffness * u[1] ** 2)
        peg = gfe.Obstacle(lambda u, w: anp.sqrt(u[0] ** 2 + u[1] ** 2) - radius)
        guess = constants(line(Euclidean(2)), [-1, 0], [0, 0.8], [1, 0])
        return gfe.transition_path(100 * HARMONIC + wells, guess, peg, images=9).barrier

    assert autograd.grad(barrier)(np.array([0.5, 1.0])) == pytest.approx([1, 0.25])


def test_the_derivative_in_the_fixed_values():
    """The one free node sees (b − u)² / 2 + (u² − 1)² · 10, lumped."""
    space = line(Euclidean(1), 1)
    energy = HARMONIC + 20 * gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2).lumped()

    def barrier(held):
        guess = [space.function(anp.array([[held], [end]])) for end in (-1.0, 1.0)]
        return gfe.transition_path(energy, guess, [0]).barrier

    assert autograd.grad(barrier)(0.0) == pytest.approx(-np.sqrt(1 - 1 / 40))


def test_a_search_goes_on_from_a_failure_or_an_interruption(monkeypatch):
    energy, guess = barriers.wire(60)
    whole = gfe.transition_path(energy, guess)
    with pytest.raises(gfe.ConvergenceError, match="max_iterations = 5") as failure:
        gfe.transition_path(energy, guess, max_iterations=5)
    failed = pickle.loads(pickle.dumps(failure.value))
    assert len(failed.history) == 5 and energy(failed.u) == max(map(energy, failed.states))

    sweep = String.sweep
    calls = iter(range(5))

    def interrupted(string, tolerance):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return sweep(string, tolerance)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as interruption:
        patch.setattr(String, "sweep", interrupted)
        gfe.transition_path(energy, guess)
    for states in (failed.states, interruption.value.states, whole.states):
        resumed = gfe.transition_path(energy, states)
        assert resumed.barrier == pytest.approx(whole.barrier, rel=1e-10)
        assert len(resumed.history) < len(whole.history)


def test_pictures_files_pickles_and_progress(tmp_path, capsys):
    path = gfe.transition_path(WELLS, scalars(-1, 1), images=5, progress=True)
    assert "barrier 0.25" in capsys.readouterr().err
    copy = pickle.loads(pickle.dumps(path))
    assert copy.barrier == path.barrier and np.array_equal(copy.saddle.values, path.saddle.values)
    marks = {each.get_label(): each for each in gfe.plot(path, ax=Figure().subplots()).lines}
    assert marks["saddle"].get_xydata() == pytest.approx(np.array([[0.5, 0.25]]))
    assert marks["minimum"].get_xydata() == pytest.approx(np.array([[0, 0], [1, 0]]))
    gfe.animate(path.states, ax=Figure().subplots()).save(tmp_path / "path.gif", writer="pillow")
    gfe.write_vtk_series(tmp_path / "path.pvd", path.distances, path.states)
    assert (tmp_path / "path.pvd").read_text().count("<DataSet") == 5
    with pytest.raises(ValueError, match=r"path\.saddle"):
        gfe.plot(path, glyphs=3)


@pytest.mark.parametrize("tilt", [0, 1e-8])
def test_opposite_states_need_a_third(tilt):
    energy = HARMONIC - gfe.Energy(lambda u, w: u[2] ** 2)
    with pytest.raises(ValueError, match=r"state 0 to state 1 is not unique.*third state"):
        gfe.transition_path(energy, constants(line(Hypersphere(2)), [0, tilt, 1], [0, 0, -1]))


@pytest.mark.parametrize(
    ("values", "message"),
    [([0.5, 1.5], "same minimum"), ([1, 1], "same minimum"), ([1, 2, 1], "loop between")],
)
def test_ends_in_one_well_are_refused(values, message):
    with pytest.raises(ValueError, match=f"No barrier.*{message}"):
        gfe.transition_path(WELLS, scalars(*values))


def test_bad_input():
    guess = scalars(-1, 1)
    plane = HARMONIC + gfe.Energy(lambda u, w: u[2] ** 2)
    pole = WELLS + gfe.Energy(lambda u, w: 1e-3 * anp.sqrt(u[0] ** 2 - 0.1))
    other = line(Euclidean(1), 3).interpolate([1.0])
    for error, message, arguments, options in [
        (TypeError, "an Energy", (WELLS.variation(), guess), {}),
        (TypeError, "sequence of functions", (WELLS, guess[0]), {}),
        (TypeError, "sequence of functions", (WELLS, [u.values for u in guess]), {}),
        (ValueError, "two states", (WELLS, guess[:1]), {}),
        (ValueError, "another space", (WELLS, [guess[0], other]), {}),
        (ValueError, "at least 3", (WELLS, guess), {"images": 2}),
        (ValueError, "fixed= holds", (WELLS, guess, [0]), {}),
        (ValueError, "all are fixed", (WELLS, guess, [0, 1, 2]), {}),
        (ValueError, "not defined everywhere", (pole, guess), {}),
        (ValueError, "constant", (plane, constants(line(Hypersphere(2)), *np.eye(3)[:2])), {}),
    ]:
        with pytest.raises(error, match=message):
            gfe.transition_path(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "linear_solver"), [("obstacle", "direct"), ("integral", "multigrid")]
)
def test_a_maximised_factor_works_with_constraints(kind, linear_solver):
    """At its maximum φ = x + y, the potential adds (x + y)² / 2, and the constraint holds y = c."""
    space = line(ProductManifold([Euclidean(2), Euclidean(1)], point_ndim=1))

    def density(u, w):
        (x, y), (potential,) = u.factors[0].value, u.factors[1].value
        return (x**2 - 1) ** 2 + 2 * y + potential * (x + y) - potential**2 / 2

    def path(c):
        height = gfe.Energy(lambda u, w: u.factors[0][1])
        floor = gfe.Obstacle(lambda u, w: u.factors[0][1] - c)
        fixed = floor if kind == "obstacle" else gfe.Constraint(height, c)
        energy = 9 * HARMONIC.on_factor(0) + gfe.Energy(density)
        ends = constants(space, [-1, 0.2, 0], [1, 0.2, 0])
        options = {"images": 5, "maximize": 1, "linear_solver": linear_solver}
        return gfe.transition_path(energy, ends, fixed, **options)

    found = path(0.2)
    first, saddle, _ = np.sort(np.roots([4, 0, -3, 0.2]))
    np.testing.assert_allclose(found.saddle.values, [[saddle, 0.2, saddle + 0.2]] * 3, atol=1e-8)
    for u, energy in zip(found.states, found.energies, strict=True):
        x, y, potential = u.values.T
        np.testing.assert_allclose(potential, x + y, atol=1e-8)
        assert energy == pytest.approx((x[0] ** 2 - 1) ** 2 + 0.4 + (x[0] + 0.2) ** 2 / 2)
    if kind == "integral":
        assert autograd.grad(lambda c: path(c).barrier)(0.2) == pytest.approx(saddle - first)


def test_an_end_without_a_minimum_is_named():
    slope = HARMONIC + gfe.Energy(lambda u, w: u[0] ** 2 - u[0] ** 3)
    with pytest.raises(gfe.ConvergenceError, match="The last state relaxes to no minimum"):
        gfe.transition_path(slope, scalars(0, 1))
