"""Thermal noise: its statistics against Gibbs measures, its seeds, and what it refuses."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.integrate import quad
from support import S2

import gfe_geom as gfe
from gfe_geom.solvers.time.thermal_midpoint import ThermalMidpoint
from validation import noise

FRICTION = gfe.Residual(lambda u, v, w: w.inner(u.dot, v.value))
KINETIC = gfe.Energy(lambda u, w: w.inner(u.dot, u.dot) / 2)
WELL = gfe.Energy(lambda u, w: anp.sum(u.value**2, axis=0) / 2)
ZEEMAN = gfe.Energy(lambda u, w: -2 * u[2])


def chain(manifold, value, nodes, rule="nonconforming", order=1):
    """A constant function on cells of length 1."""
    mesh = skfem.MeshLine(np.arange(float(nodes)))
    return gfe.GFESpace.lagrange(mesh, manifold, order, rule).interpolate(value)


def samples(run, skip=0):
    """The nodal values of a run's states after the first `skip`, without the ends of the chain."""
    return np.array([u.values for u in run])[1 + skip :, 1:-1]


def last(run):
    return list(run)[-1].values


def gibbs_mean(quantity, energy, low, high):
    weight = quad(lambda x: np.exp(-energy(x)), low, high)[0]
    return quad(lambda x: quantity(x) * np.exp(-energy(x)), low, high)[0] / weight


@pytest.mark.parametrize("order", [1, 3])
def test_a_consistent_friction_diffuses_by_the_inverse_of_its_matrix(order):
    """A step of free diffusion has E[Δuᵀ M Δu] = 2 kT Δt for each unknown."""
    start = chain(Euclidean(1), [0.0], 3000 // order, "geodesic", order)
    _, end = gfe.evolve(FRICTION, start, [0, 3], thermal_energy=0.5, seed=0, max_step=3)
    assert 2 * WELL(end) / len(end.values) == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize("gyroscopic", [0.0, 1.0])
def test_a_friction_that_depends_on_the_state_has_its_drift(gyroscopic):
    """The mean velocity is kT div A⁻¹. For A = A₀ exp(−u₀), that is the first column of A₀⁻¹."""

    def drag(u, v, w):
        turning = u.dot[1] * v[0] - u.dot[0] * v[1]
        return anp.exp(-u[0]) * (w.inner(u.dot, v.value) + gyroscopic * turning)

    start = chain(Euclidean(2), [0.0, 0.0], 40_000)
    options = {"thermal_energy": 1, "seed": 0, "max_step": 0.005}
    values = samples(gfe.evolve(gfe.Residual(drag).lumped(), start, [0, 0.02], **options))
    mobility = np.linalg.inv([[1, gyroscopic], [-gyroscopic, 1]])
    assert values.mean(axis=(0, 1)) / 0.02 == pytest.approx(mobility[:, 0], abs=0.15)


@pytest.mark.slow
def test_without_max_step_a_double_well_gets_its_gibbs_measure():
    well = gfe.Energy(lambda u, w: (u[0] ** 2 - 1) ** 2).lumped()
    run = gfe.gradient_flow(
        well, chain(Euclidean(1), [0.0], 1500), [0, 1, 2], thermal_energy=1, seed=0
    )
    expected = gibbs_mean(np.square, lambda x: (x * x - 1) ** 2, -4, 4)
    assert np.mean(samples(run) ** 2) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("value", [0.0, 50.0])
def test_without_max_step_stiff_modes_forget_their_start(value):
    """One midpoint step would leave them cold, or reflect them."""
    start = chain(Euclidean(1), [value], 2000)
    with pytest.warns(UserWarning, match="does not resolve even the slowest motion") as caught:
        run = gfe.gradient_flow(1e4 * WELL.lumped(), start, [0, 1], thermal_energy=1e4, seed=0)
        values = samples(run)
    assert np.mean(values**2) == pytest.approx(1, rel=0.1)
    assert "accuracy" not in str(caught[0].message)


def test_stiff_modes_keep_their_variance_at_long_steps():
    start = chain(Euclidean(1), [0.0], 2000)
    times = np.arange(0, 2001, 200)
    run = gfe.gradient_flow(WELL.lumped(), start, times, thermal_energy=1, seed=0, max_step=40)
    assert np.mean(samples(run, skip=4) ** 2) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("first", "value"), [(0, 0.0), (100, 0.0), (100, 50.0)])
def test_with_max_step_modes_of_any_stiffness_forget_their_start(first, value):
    """Their rates span four decades, and a restart takes the same steps."""
    energy = gfe.Energy(lambda u, w: 10 ** (w.x[0] / 500) * u[0] ** 2 / 2).lumped()
    start = chain(Euclidean(1), [value], 2000)
    options = {"thermal_energy": 1, "seed": 0, "max_step": 10}
    times = first + np.array([0, 10, 20, 30])
    _, _, middle, end = gfe.gradient_flow(energy, start, times, **options)
    assert energy(end) == pytest.approx(1000, rel=0.1)
    assert np.array_equal(last(gfe.gradient_flow(energy, middle, times[2:], **options)), end.values)


def test_a_single_stiff_mode_forgets_a_start_that_no_test_could_tell():
    def end(value):
        start = chain(Euclidean(1), [value], 2)
        options = {"thermal_energy": 1, "seed": 0, "max_step": 1e3}
        return last(gfe.gradient_flow(WELL.lumped(), start, [0, 1e3], [0], **options))[1]

    assert end(0.0) == pytest.approx(end(1.0), abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*slowest motion")
def test_without_max_step_a_few_masses_warm_up_whole():
    """They are too few to tell a deficit in one step. Long steps would leave one of 40%."""
    residual = (FRICTION + 400 * WELL.variation()).lumped()
    start = chain(Euclidean(1), [0.0], 12)
    energies = []
    for seed in range(6):
        run = gfe.evolve(
            residual, start, [0, 2], mass=KINETIC.lumped(), thermal_energy=1, seed=seed
        )
        energies.append(400 * WELL.lumped()(list(run)[-1]) + run.kinetic_energy)
    assert np.mean(energies) / 12 == pytest.approx(1 - np.exp(-2), rel=0.3)


def test_masses_that_end_cold_get_a_warning():
    residual = (FRICTION + 1e4 * WELL.variation()).lumped()
    options = {"mass": KINETIC.lumped(), "thermal_energy": 1, "seed": 0, "max_step": 1}
    with pytest.warns(UserWarning, match="of their thermal energy at the end"):
        list(gfe.evolve(residual, chain(Euclidean(1), [0.0], 30), [0, 6], **options))


def test_stiff_modes_that_stay_hot_get_a_warning():
    """The second oscillator has four times its thermal energy, which a single step cannot tell."""
    energy = gfe.Energy(lambda u, w: (u[0] ** 2 + 1e6 * u[1] ** 2) / 2).lumped()
    start = chain(Euclidean(2), [0.0, 0.003], 2)
    with pytest.warns(UserWarning, match="have had 4..% of their thermal energy"):
        list(gfe.gradient_flow(energy, start, np.arange(1, 141) / 10, thermal_energy=1, seed=0))


def test_a_max_step_that_is_far_too_long_gets_a_warning():
    start = chain(S2, [0, 0, 1.0], 20)
    with pytest.warns(UserWarning, match="statistics may be off.*Shorten max_step") as caught:
        list(gfe.gradient_flow(ZEEMAN, start, [0, 2], thermal_energy=1, seed=0, max_step=0.2))
    assert len(caught) == 1 and "accuracy" not in str(caught[0].message)


@pytest.mark.slow
def test_the_factors_of_a_product_may_have_any_units():
    """A rotation in a well has the weight 1 − cos θ of the group's volume."""
    target = ProductManifold([Euclidean(1), SpecialOrthogonal(3)])
    space = gfe.GFESpace.lagrange(skfem.MeshLine(np.arange(800.0)), target, 1, "nonconforming")
    start = space.interpolate(np.r_[0.0, np.eye(3).ravel()])
    kt = 1e-21

    def drag(u, v, w):
        (x, q), (y, p) = u.factors, v.factors
        return 1e18 * x.dot[0] * y[0] + q.inner(q.dot, p.value)

    def well(u, w):
        x, q = u.factors
        return 2e18 * x[0] ** 2 - 2 * (q[0, 0] + q[1, 1] + q[2, 2])

    residual = kt * (gfe.Residual(drag) + gfe.Energy(well).variation()).lumped()
    run = gfe.evolve(residual, start, np.arange(7) / 2, thermal_energy=kt, seed=0, max_step=0.02)
    values = samples(run, skip=2)
    assert np.mean(values[..., 0] ** 2) == pytest.approx(0.25e-18, rel=0.08, abs=0)
    cosine = gibbs_mean(np.cos, lambda a: -4 * np.cos(a) - np.log(1 - np.cos(a)), 1e-6, np.pi)
    assert (values[..., 1::4].sum(axis=2).mean() - 1) / 2 == pytest.approx(cosine, abs=0.03)


@pytest.mark.slow
def test_a_slip_condition_gives_the_gibbs_measure_of_its_circle():
    start = chain(S2, [0, 0, 1.0], 1000)
    plane = gfe.Symmetry(np.arange(1000), [1, 1, 0])
    run = gfe.gradient_flow(
        ZEEMAN.lumped(), start, np.arange(6), plane, thermal_energy=1, seed=0, max_step=0.02
    )
    values = samples(run, skip=1)
    assert np.abs(values @ [1, 1, 0]).max() < 1e-12
    expected = gibbs_mean(np.cos, lambda a: -2 * np.cos(a), 0, np.pi)
    assert values[..., 2].mean() == pytest.approx(expected, abs=0.025)


def test_tied_nodes_are_one_particle():
    start = chain(S2, [0, 0, 1.0], 1002)
    tie = gfe.Tie(np.arange(1, 501), np.arange(501, 1001))
    run = gfe.gradient_flow(
        ZEEMAN.lumped(), start, np.arange(6), tie, thermal_energy=1, seed=0, max_step=0.02
    )
    assert samples(run, skip=1)[..., 2].mean() == pytest.approx(1 / np.tanh(4) - 1 / 4, abs=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_node_has_the_friction_of_those_that_are_tied_to_it():
    friction = gfe.Residual(lambda u, v, w: (w.x[0] > 500.5) * u.dot[0] * v[0])
    ties = [gfe.Tie(np.arange(1, 501), np.arange(501, 1001)), [0]]
    motion = (friction + WELL.variation()).lumped()
    start = chain(Euclidean(1), [0.0], 1002)
    run = gfe.evolve(motion, start, np.arange(9), ties, thermal_energy=1, seed=0, max_step=0.25)
    assert samples(run, skip=1).var() == pytest.approx(1 / 2, rel=0.1)


@pytest.mark.parametrize("in_one_term", [True, False])
def test_a_dashpot_brings_its_noise_even_if_it_is_switched_on_later(in_one_term):
    """In free diffusion, a pair's distance has the variance 4 kT Δt / (1 + 2 c) after a step."""
    pairs = np.arange(1, 2001).reshape(2, -1)

    def dashpot(own, other):
        def drag(u, v, w):
            c = 5 * anp.minimum(w.t, 1)
            return c * (u.dot[0] * own - w.other.dot[0] * other) * (v[0] - v.other[0])

        return gfe.Residual(drag).between(*pairs, by_index=True)

    friction = FRICTION + (dashpot(1, 1) if in_one_term else dashpot(1, 0) + dashpot(0, 1))
    start = chain(Euclidean(1), [0.0], 2002)
    run = gfe.evolve(friction.lumped(), start, [0, 1, 2], thermal_energy=1, seed=0, max_step=1)
    before, after = samples(run)
    first, second = np.split(after - before, 2)
    assert np.var(first - second) == pytest.approx(4 / 11, rel=0.15)


def test_a_lumped_friction_may_come_to_couple_nodes_through_the_test_function_s_gradient():
    drag = gfe.Residual(lambda u, v, w: 0.3 * (w.t > 1) * u.dot[0] * v.grad[0, 0])
    motion = (FRICTION + drag + 0.1 * WELL.variation()).lumped()
    start = chain(Euclidean(1), [0.0], 9).space.interpolate(lambda x: np.sin(x.T))
    run = gfe.evolve(motion, start, [0, 1, 2], thermal_energy=1e-20, seed=0, max_step=1)

    slopes = np.diff(np.eye(9), axis=0)  # of the shape functions, in each cell
    weights = np.abs(slopes) / 2
    mass = np.diag(weights.sum(axis=0))
    expected = start.values
    for friction in (mass, mass + 0.3 * slopes.T @ weights):  # two steps of the midpoint rule
        expected = np.linalg.solve(friction + 0.05 * mass, (friction - 0.05 * mass) @ expected)
    assert last(run) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("max_step", [0.02, None])
def test_an_unknown_without_friction_follows_its_equation(max_step):
    """The midpoint rule alone lets its error grow to 1."""

    def equations(u, v, w):
        return (u.dot[0] + u[0]) * v[0] + (u[1] - u[0] ** 2) * v[1]

    start = chain(Euclidean(2), [0.0, 0.0], 3)
    options = {"thermal_energy": 1, "seed": 0, "max_step": max_step}
    with pytest.warns(UserWarning, match="At 3 nodes.*neither friction nor mass"):
        run = gfe.evolve(gfe.Residual(equations).lumped(), start, np.arange(11) / 5, **options)
    x, y = last(run).T
    assert y == pytest.approx(x**2, abs=0.01)


def test_a_friction_that_resists_one_oblique_motion_gives_that_its_variance():
    drag = gfe.Residual(lambda u, v, w: (u.dot[0] + u.dot[1]) * (v[0] + v[1]))
    residual = (drag + WELL.variation()).lumped()
    start = chain(Euclidean(2), [0.0, 0.0], 1000)
    with pytest.warns(UserWarning, match="neither friction nor mass"):
        run = gfe.evolve(residual, start, np.arange(20) / 2, thermal_energy=1, seed=0)
    assert np.mean(samples(run, skip=8).sum(axis=2) ** 2) / 2 == pytest.approx(1, rel=0.08)


def test_a_multiplier_needs_no_noise_but_a_lost_friction_gets_a_warning():
    def tied(u, v, w):
        return (u.dot[0] + u[2]) * v[0] + (u.dot[1] - u[2]) * v[1] + (u[0] - u[1]) * v[2]

    gfe.evolve(gfe.Residual(tied), chain(Euclidean(3), [0.0] * 3, 3), [0, 1], thermal_energy=1)
    tiny = gfe.Residual(lambda u, v, w: u.dot[0] * v[0] + 1e-14 * (u.dot[1] + u[1]) * v[1])
    with pytest.warns(UserWarning, match="a factor of its own"):
        gfe.evolve(tiny.lumped(), chain(Euclidean(2), [0.0] * 2, 3), [0, 1], thermal_energy=1)


@pytest.mark.parametrize(
    ("mesh", "extent", "size"),
    [(skfem.MeshLine(), "cross-section", 1e-16), (skfem.MeshTri(), "thickness", 1e-8)],
)
def test_a_body_without_its_thickness_gets_a_warning(mesh, extent, size):
    start = gfe.GFESpace.lagrange(mesh, S2).interpolate([0, 0, 1.0])
    magnet = gfe.models.Micromagnetics(
        exchange=1e-11, saturation_magnetization=8e5, length_unit=1e-9
    )
    nematic = gfe.models.OseenFrank(splay=1e-11, twist=1e-11, bend=1e-11)
    for motion in magnet.landau_lifshitz_gilbert(damping=0.1), FRICTION + nematic.variation():
        with pytest.warns(UserWarning, match=f"per unit of {extent}"):
            gfe.evolve(motion, start, [0, 1], thermal_energy=4e-21)
        gfe.evolve(size * motion, start, [0, 1], thermal_energy=4e-21)
        gfe.evolve(motion, start, [0, 1], thermal_energy=4e-21 / size)


@pytest.mark.slow
def test_a_rough_hyperbolic_field_of_order_two():
    """Its consistent friction would not stay definite, and a user who writes one is told so."""
    origin = np.array([1.0, 0, 0])
    well = gfe.Energy(lambda u, w: w.squared_distance(w.p) / 2, p=origin).lumped()
    start = chain(Hyperboloid(2), origin, 201, order=2)
    options = {"thermal_energy": 0.25, "seed": 0, "max_step": 0.05}
    heights = samples(gfe.gradient_flow(well, start, np.arange(6), **options), skip=2)[..., 0]
    is_vertex = start.space.nodes[0, 1:-1] % 1 == 0
    # Simpson's rule gives a vertex the length 1/3.
    exact = gibbs_mean(np.square, lambda r: r * r / 1.5 - np.log(np.sinh(r)), 1e-9, 12)
    assert np.mean(np.arccosh(heights[:, is_vertex]) ** 2) == pytest.approx(exact, rel=0.12)
    with pytest.raises(gfe.ConvergenceError, match=r"\.lumped\(\) on the friction"):
        list(gfe.evolve(FRICTION + well.variation(), start, [0, 1], **options))


def test_without_max_step_a_friction_that_grows_in_time_is_followed():
    residual = gfe.Residual(lambda u, v, w: (1 + 20 * w.t) * u.dot[0] * v[0]).lumped()
    start = chain(Euclidean(1), [0.0], 4000)
    values = samples(gfe.evolve(residual, start, [0, 2], thermal_energy=0.5, seed=0))
    assert values.var() == pytest.approx(np.log(41) / 20, rel=0.07)


def test_a_temperature_below_rounding_gives_the_flow_without_noise():
    start = chain(S2, [0.6, 0, 0.8], 2)
    options = {"thermal_energy": 1e-60, "seed": 0}
    _, soon, late = gfe.gradient_flow(ZEEMAN.lumped(), start, [0, 1, 100], **options)
    assert soon.values[:, 2] == pytest.approx(np.tanh(2 + np.arctanh(0.8)), abs=1e-4)
    assert late.values[:, 0] == pytest.approx(0, abs=1e-10)


@pytest.mark.slow
def test_a_rotor_with_inertia_has_both_temperatures():
    residual = (2 * FRICTION + ZEEMAN.variation()).lumped()
    start = chain(S2, [0, 0, 1.0], 600)
    options = {"mass": KINETIC.lumped(), "thermal_energy": 1, "seed": 0, "max_step": 0.1}
    run = gfe.evolve(residual, start, np.arange(9), **options)
    heights, kinetic = np.mean([(u.values[:, 2].mean(), run.kinetic_energy) for u in run][4:], 0)
    assert heights == pytest.approx(1 / np.tanh(2) - 1 / 2, abs=0.03)
    assert kinetic / 600 == pytest.approx(1, rel=0.06)


def test_particles_follow_the_langevin_function():
    mean, error = noise.magnetisation(3, 600, 8, step=0.05)
    assert mean == pytest.approx(noise.langevin_function(3), abs=4 * error) and error < 0.01


def test_spin_waves_share_their_energy_at_long_steps():
    assert noise.spin_waves(12, 40, 5e-12)[0] == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_particle_switches_in_browns_time():
    mean, _ = noise.switching_time(2, 0.5, 2000, 0.01, 6)
    assert mean == pytest.approx(noise.brown_time(2), rel=0.08)


def test_a_film_has_the_noise_of_its_moment_in_any_unit_of_length():
    """Half the Mₛ with twice the thickness is the same moment. Void stays as it is."""
    ends = []
    for unit, saturation, thickness in (1e-9, 8e5, 2e-9), (1.0, 4e5, 4e-9):
        mesh = skfem.MeshQuad().refined(2).scaled(2e-8 / unit)
        magnet = gfe.models.Micromagnetics(
            exchange=1e-11 * saturation / 8e5,
            saturation_magnetization=gfe.ByCell(saturation * (np.arange(16) % 4 == 0)),
            thickness=thickness,
            length_unit=unit,
        )
        start = gfe.GFESpace.lagrange(mesh, S2, 1, "nonconforming").interpolate([0, 0, 1.0])
        motion = magnet.landau_lifshitz_gilbert(damping=0.1) + magnet.spin_torque([50, 0, 0])
        options = {"thermal_energy": 4e-21, "seed": 0, "max_step": 5e-14}
        ends.append(last(gfe.evolve(motion, start, [0, 2e-13], **options)))
    assert ends[0] == pytest.approx(ends[1], abs=1e-10)
    assert np.count_nonzero(ends[0][:, 0]) == len(np.unique(mesh.t[:, ::4]))


@pytest.mark.slow
def test_the_path_does_not_depend_on_the_threads():
    space = gfe.GFESpace.lagrange(skfem.MeshQuad().refined(6), S2, 1, "projection")
    start = space.interpolate([0, 0, 1.0])
    options = {"thermal_energy": 0.001, "seed": 0, "max_step": 1e-5}
    ends = []
    for threads in 1, 2:
        before = gfe.set_num_threads(threads)
        ends.append(last(gfe.gradient_flow(gfe.models.Harmonic(), start, [0, 1e-5], **options)))
        gfe.set_num_threads(before)
    assert np.array_equal(*ends)


def spins(rule):
    magnet = gfe.models.Micromagnetics(
        exchange=1e-11, saturation_magnetization=8e5, thickness=1e-8, length_unit=3e-9
    )
    space = gfe.GFESpace.lagrange(skfem.MeshTri().refined(1).scaled(2.0), S2, 1, rule)
    return magnet.landau_lifshitz_gilbert(damping=0.2), space.interpolate([0, 0, 1.0])


@pytest.mark.parametrize("rule", ["nonconforming", "geodesic"])
@pytest.mark.parametrize("max_step", [3e-14, None])
def test_a_restart_from_a_file_repeats_the_path(rule, max_step, tmp_path):
    motion, start = spins(rule)
    times = np.arange(5) * 1e-13
    options = {"thermal_energy": 4e-21, "max_step": max_step}
    states = list(gfe.evolve(motion, start, times, seed=7, **options))
    states[2].save(tmp_path / "m.npz")
    again = last(gfe.evolve(motion, gfe.load(tmp_path / "m.npz"), times[2:], seed=7, **options))
    assert np.array_equal(again, states[-1].values)
    assert not np.allclose(last(gfe.evolve(motion, start, times, seed=8, **options)), again)


def test_a_restart_with_inertia_repeats_the_path():
    residual = FRICTION + (ZEEMAN + gfe.models.Harmonic()).variation()
    options = {"mass": KINETIC, "thermal_energy": 0.1, "seed": 1, "max_step": 0.1}
    run = gfe.evolve(residual, chain(S2, [0, 0, 1.0], 4, "geodesic"), [0, 0.3, 0.6], **options)
    _, (middle, velocity), (end, _) = [(u, run.velocity) for u in run]
    again = last(gfe.evolve(residual, middle, [0.3, 0.6], velocity=velocity, **options))
    assert again == pytest.approx(end.values, abs=1e-8)


def test_a_halved_step_keeps_the_path(monkeypatch):
    """Free diffusion ends at the Brownian path's value, whatever the steps."""

    def end(times, max_step):
        start = chain(Euclidean(2), [0.0, 0.0], 3)
        options = {"thermal_energy": 1, "seed": 0, "max_step": max_step}
        return last(gfe.evolve(FRICTION.lumped(), start, times, **options))

    whole = end([0.3, 1.5], 0.3)
    assert end([0.3, 0.6, 1.5], 0.075) == pytest.approx(whole, abs=1e-12)
    off_grid = end([-0.37, 0.83], 0.3)
    step = ThermalMidpoint._forced_step

    def failing(self, start, force):
        if start.length > 0.05:
            raise gfe.ConvergenceError("Too long.")
        return step(self, start, force)

    monkeypatch.setattr(ThermalMidpoint, "_forced_step", failing)
    assert end([0.3, 1.5], 0.3) == pytest.approx(whole, abs=1e-12)
    assert end([-0.37, 0.83], 0.3) == pytest.approx(off_grid, abs=1e-12)


def test_no_seed_is_new_noise_and_no_temperature_is_none():
    start = chain(Euclidean(1), [1.0], 3)
    ends = [last(gfe.gradient_flow(WELL, start, [0, 0.1], thermal_energy=kt)) for kt in (1, 1, 0)]
    assert not np.allclose(ends[0], ends[1])
    assert np.array_equal(ends[2], last(gfe.gradient_flow(WELL, start, [0, 0.1])))


def test_a_friction_that_is_changed_between_two_yields_brings_its_noise():
    friction = [1.0]
    residual = gfe.Residual(lambda u, v, w: friction[0] * u.dot[0] * v[0]).lumped()
    options = {"thermal_energy": 1, "seed": 0, "max_step": 1}
    start = chain(Euclidean(1), [0.0], 3)
    plain = np.diff(samples(gfe.evolve(residual, start, [0, 1, 2], **options)), axis=0)
    run = gfe.evolve(residual, start, [0, 1, 2], **options)
    before = [next(run), next(run)][1].values[1]
    friction[0] = 4.0
    assert next(run).values[1] - before == pytest.approx(plain.ravel() / 2)


@pytest.mark.parametrize(
    ("residual", "options", "message"),
    [
        (WELL.variation(), {"mass": KINETIC}, "needs friction"),
        (WELL.variation(), {}, "needs friction"),
        (-FRICTION, {}, "put it in, for some motion of node"),
        (-FRICTION.lumped(), {}, "put it in"),
        (gfe.Residual(lambda u, v, w: (u.dot[0] + u.dot[0] ** 3) * v[0]), {}, "linear in u.dot"),
        (FRICTION, {"accuracy": 1e-3}, "accuracy= has no meaning"),
        (FRICTION, {"thermal_energy": -1}, "at least zero"),
        (FRICTION, {"thermal_energy": np.nan}, "at least zero"),
        (FRICTION, {"thermal_energy": np.ones(3)}, "one number"),
        (FRICTION, {"thermal_energy": None, "seed": 0}, "seed= needs thermal_energy="),
        (FRICTION, {"seed": 0.5}, "whole number"),
    ],
)
def test_what_has_no_noise_is_refused_at_once(residual, options, message):
    with pytest.raises(ValueError, match=message):
        gfe.evolve(
            residual, chain(Euclidean(1), [0.0], 3), [0, 1], **{"thermal_energy": 1} | options
        )


@pytest.mark.parametrize("rule", ["nonconforming", "geodesic"])
def test_an_undamped_magnet_is_refused(rule):
    magnet = gfe.models.Micromagnetics(
        exchange=1e-11, saturation_magnetization=8e5, length_unit=1e-9
    )
    start = chain(S2, [0.6, 0.48, 0.64], 3, rule)
    with pytest.raises(ValueError, match="needs friction"):
        gfe.evolve(magnet.landau_lifshitz_gilbert(damping=0), start, [0, 1e-12], thermal_energy=1)


@pytest.mark.parametrize("traced", ["energy", "start", "temperature"])
def test_gradients_are_refused_by_name(traced):
    def loss(p):
        weight, value, kt = (
            p if traced == name else 1.0 for name in ("energy", "start", "temperature")
        )
        start = chain(Euclidean(1), [0.0], 3).space.function(value * np.ones((3, 1)))
        return WELL(list(gfe.gradient_flow(weight * WELL, start, [0, 0.1], thermal_energy=kt))[-1])

    with pytest.raises(NotImplementedError, match="thermal_energy"):
        autograd.grad(loss)(1.0)
