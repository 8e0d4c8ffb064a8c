"""The problems of docs/validation.md, defined once for its tables and for the tests."""

import numpy as np
import skfem
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.constants import mu_0
from scipy.optimize import brentq

import gfe_geom as gfe
from gfe_geom.models import CosseratRod, DirectorShell, Micromagnetics, OseenFrank, Smoothing
from validation.oracles import radial_skyrmion

DUNE_ENERGY = 162852.7265417
BEND_TIPS = {300: (22.33, 58.84, 40.08), 600: (15.79, 47.23, 53.37)}
SZE_TIPS = {1: (3.015, 0.563), 2: (4.933, 1.604), 3: (6.031, 2.541), 4: (6.698, 3.286)}

EXCHANGE, ANISOTROPY, SATURATION, DMI, GAMMA = 13e-12, 4e5, 8.6e5, 3e-3, 2.211e5
WIDTH = np.sqrt(EXCHANGE / ANISOTROPY)
PERIOD = np.pi * mu_0 * SATURATION / (GAMMA * ANISOTROPY)  # of precession about the easy axis


def with_ends(mesh):
    low, high = mesh.p[0].min(), mesh.p[0].max()
    return mesh.with_boundaries({"root": lambda x: x[0] == low, "tip": lambda x: x[0] == high})


def line(cells, end=1.0, start=0.0):
    return with_ends(skfem.MeshLine(np.linspace(start, end, cells + 1)))


def rod(mesh, axial, shear, bending, torsional, **options):
    return CosseratRod(
        mesh,
        axial_stiffness=axial,
        shear_stiffness=shear,
        bending_stiffness=bending,
        torsional_stiffness=torsional,
        **options,
    )


def tip(u):
    """The position of the end of a rod."""
    return u.values[u.space.boundary_nodes("tip")[0], :3]


def dune_rod_energy():
    young, shear = 2.5e5, 2.5e5 / 2.6
    model = rod(line(20), young, shear, young, 2 * shear)
    space, values = model.reference.space, model.reference.values.copy()
    values[space.boundary_nodes("tip"), :3] = [1, 0, 0]
    return gfe.minimize(model, space.function(values), space.boundary_nodes()).energy


def roll_up(cells):
    """The turns of the tangent, and the distance from root to tip."""
    model = rod(line(cells), 1e4, 5e3, 2, 2)
    *_, u = gfe.continuation(
        lambda load: model.variation() + model.moment([0, load, 0], on="tip"),
        model.reference,
        [0, 8 * np.pi],
        "root",
    )
    tangents = u(np.linspace(0, 1, 50)[None])[:, 3:].reshape(-1, 3, 3)[:, :, 2]
    angles = np.unwrap(np.arctan2(tangents[:, 0], tangents[:, 2]))
    return angles[-1] / (2 * np.pi), np.linalg.norm(tip(u))


def bend(cells, loads, rotation=None):
    """The tips of the 45° bend, turned rigidly by `rotation` and back."""
    rotation = np.eye(3) if rotation is None else rotation

    def arc(x):
        return 100 * rotation[:, :2] @ [1 - np.cos(x[0]), np.sin(x[0])]

    model = rod(line(cells, np.pi / 4), 1e7, 4.1667e6, 8.333e5, 8.333e5, centerline=arc)
    states = gfe.continuation(
        lambda load: model + model.force(load * rotation[:, 2], on="tip"),
        model.reference,
        loads,
        "root",
    )
    return np.array([tip(u) @ rotation for u in states])


def slender_stiffnesses(slenderness):
    """EI, kGA and EA of a unit rod of square section, with Poisson's ratio 0."""
    return 1, 5 * slenderness**2, 12 * slenderness**2


def slender_rod(cells, slenderness):
    bending, shear, axial = slender_stiffnesses(slenderness)
    return rod(line(cells), axial, shear, bending, bending)


def pushed_rod(model, force):
    """The solution under a dead end force along x."""
    energy = model + model.force([force, 0, 0], on="tip")
    return gfe.solve(energy.variation(), model.reference, "root")


def rod_tip(u):
    """The deflection and shortening of a unit cantilever."""
    x, _, z = tip(u)
    return x, 1 - z


def follower_rod(cells):
    """The solution under a follower force of 3 along d₁."""
    model = rod(line(cells), 500, 200, 1, 1)
    residual = model.variation() + model.follower_force([3, 0, 0], on="tip")
    return gfe.solve(residual, model.reference, "root")


def strip(kind, cells, thickness=0.1):
    """Sze, Liu and Lo's cantilever. Its bending stiffness is 100 for any thickness."""
    mesh = with_ends(kind.init_tensor(np.linspace(0, 10, cells + 1), np.array([0.0, 1])))
    young = 1.2e3 / thickness**3
    return DirectorShell(mesh, thickness=thickness, youngs_modulus=young, poisson_ratio=0)


def strip_tip(u):
    """The deflection and shortening."""
    x, _, z = u([[10], [0.5]])[0, 0]
    return z, 10 - x


def strip_tips(shell, loads):
    states = gfe.continuation(
        lambda load: shell + shell.force([0, 0, load], on="tip"), shell.reference, loads, "root"
    )
    return np.array([strip_tip(u) for u in states])


def pressed_strip(shell, pressure):
    return gfe.solve(shell.variation() + shell.pressure(pressure), shell.reference, "root")


def supported_plate(kind, cells, thickness):
    """The deflection at the centre of a simply supported unit square, in units of p / D."""
    mesh = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    young = 12 * (1 - 0.3**2) / thickness**3
    shell = DirectorShell(mesh, thickness=thickness, youngs_modulus=young, poisson_ratio=0.3)
    edge, load = gfe.Dirichlet(shell.reference.space.boundary_nodes(), factor=0), thickness / 10
    u = gfe.solve(shell.variation() + shell.pressure(load), shell.reference, edge).u
    return u([[0.5], [0.5]])[0, 0, 2] / load


def magnet(**options):
    material = {"exchange": EXCHANGE, "anisotropy": ANISOTROPY, "gyromagnetic_ratio": GAMMA}
    return Micromagnetics(saturation_magnetization=SATURATION, **(material | options))


def wall(cells, width=WIDTH, reach=10):
    """A Bloch wall from m = +z on the left to −z on the right, on ±`reach` wall widths."""
    mesh = line(cells, reach * WIDTH, -reach * WIDTH)
    return gfe.GFESpace.lagrange(mesh, Hypersphere(2), order=2).interpolate(
        lambda x: np.c_[0 * x[0], 1 / np.cosh(x[0] / width), -np.tanh(x[0] / width)]
    )


def bloch_wall(cells):
    """The width ½ ∫ (1 − m_z²) and the energy, from a start that is twice as wide."""
    start = wall(cells, 2 * WIDTH)
    result = gfe.minimize(magnet(), start, np.abs(start.space.nodes[0]).argmin())
    return gfe.Energy(lambda m, w: (1 - m[2] ** 2) / 2)(result.u), result.energy


def canted_edge(cells, **dmi):
    """m at the right end of a wire of 100 nm."""
    space = gfe.GFESpace.lagrange(line(cells, 50e-9, -50e-9), Hypersphere(2), order=2)
    start = space.interpolate(lambda x: np.tile([0, 0, 1], (x.shape[1], 1)))
    return gfe.minimize(magnet(**dmi), start).u([[50e-9]])[0]


def hedgehog(x, tilt):
    """Unit vectors that lean outwards from +z."""
    azimuth = np.arctan2(x[1], x[0])
    return np.c_[np.sin(tilt) * np.cos(azimuth), np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]


def skyrmion(refinements):
    """The model, and its skyrmion on a disk of radius 50 nm."""
    mesh = skfem.MeshTri2.init_circle(refinements).scaled([50e-9] * 2)
    start = gfe.GFESpace.lagrange(mesh, Hypersphere(2), order=2).interpolate(
        lambda x: hedgehog(x, np.pi * np.exp(-np.hypot(*x) / 30e-9))
    )
    model = magnet(interfacial_dmi=DMI)
    return model, gfe.minimize(model, start).u


def skyrmion_radius(m):
    return 1e-9 * brentq(lambda r: m([[1e-9 * r], [0]])[0, 2], 0, 45)


def skyrmion_theory():
    """The radius, energy and charge."""
    radius, energy, charge = radial_skyrmion(50e-9 / WIDTH, DMI * WIDTH / EXCHANGE)
    return radius * WIDTH, energy * EXCHANGE, charge


def wall_speed(residual, cells, steps, duration):
    position = gfe.Energy(lambda m, w: m[2] / 2)
    first, *_, last = gfe.evolve(residual, wall(cells), np.linspace(0, duration, steps + 1))
    return (position(last) - position(first)) / duration


def speed_in_field(cells, steps, damping=0.5, field=2e4):
    """The speed, and that of theory."""
    residual = magnet(applied_field=[0, 0, field]).landau_lifshitz_gilbert(damping=damping)
    theory = damping * GAMMA * field * WIDTH / (1 + damping**2)
    return wall_speed(residual, cells, steps, WIDTH / theory), theory


def speed_in_current(cells, steps, damping=0.5, beta=0.2, drift=100.0):
    """The speed, and that of theory."""
    model = magnet()
    residual = model.landau_lifshitz_gilbert(damping=damping)
    residual += model.spin_torque([drift, 0, 0], nonadiabaticity=beta)
    theory = (1 + damping * beta) * drift / (1 + damping**2)
    return wall_speed(residual, cells, steps, WIDTH / theory), theory


def breathing_wall(damping, steps):
    """The energies, over a quarter of a period, of a wall that starts too wide."""
    model, times = magnet(), np.linspace(0, PERIOD / 4, steps + 1)
    residual = model.landau_lifshitz_gilbert(damping=damping)
    return np.array([model(m) for m in gfe.evolve(residual, wall(12, 1.5 * WIDTH, 6), times)])


def energy_drift(steps):
    """The largest relative change of energy without damping."""
    energies = breathing_wall(0, steps)
    return np.abs(energies / energies[0] - 1).max()


def pinned_wall():
    """A wall that a current pushes against a dip in the anisotropy, and twists against a field."""
    model = magnet(
        anisotropy=lambda x: ANISOTROPY * (1 - 0.5 / np.cosh(x[0] / WIDTH) ** 2),
        applied_field=[0, 1e5, 0],
    )
    return gfe.solve(
        model.variation() + model.spin_torque([80, 0, 0], nonadiabaticity=0.3), wall(20)
    )


def projectors(*director):
    """n nᵀ, ``(k, 3, 3)``, from the three components of n."""
    n = np.stack(np.broadcast_arrays(*director), axis=-1)
    return n[:, :, None] * n[:, None, :]


def annulus(rings, inner=1.0, outer=2.0):
    """Curved quadrilaterals, six times as many round as across."""
    sectors = 6 * rings
    i, j = (index.ravel() for index in np.indices((rings, sectors)))
    corners = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
    points = np.outer(
        np.geomspace(inner, outer, rings + 1), np.exp(2j * np.pi * np.arange(sectors) / sectors)
    )
    cells = np.array([ring * sectors + sector % sectors for ring, sector in corners])
    straight = skfem.MeshQuad(np.array([points.real.ravel(), points.imag.ravel()]), cells)
    curved = skfem.MeshQuad2.from_mesh(straight)
    radii = np.hypot(*straight.p)
    wanted = np.r_[radii, radii[straight.facets].mean(axis=0), radii[cells].mean(axis=0)]
    return skfem.MeshQuad2(curved.p * wanted / np.hypot(*curved.p), curved.t)


def turning_director(rings, turns, offset=0.0, wobble=0.0):
    """A director in the plane of an annulus, at the angle turns · φ + offset on its boundary."""

    def director(x):
        bump = wobble * np.sin(np.pi * (np.hypot(*x) - 1))
        angle = turns * np.arctan2(x[1], x[0]) + offset + bump
        return projectors(np.cos(angle) * np.cos(bump), np.sin(angle) * np.cos(bump), np.sin(bump))

    return gfe.GFESpace.lagrange(annulus(rings), Grassmannian(3, 1), order=2).interpolate(director)


def half_defect_energy(rings):
    start = turning_director(rings, 0.5, wobble=0.4)
    model = OseenFrank(splay=1, twist=1, bend=1)
    return gfe.minimize(model, start, start.space.boundary_nodes()).energy


def smoothed_tensors(cells):
    """The root mean square distances of the data and the result to the truth, and the result."""
    manifold = SPDMatrices(3)
    space = gfe.GFESpace.lagrange(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), manifold
    )
    x, y = space.nodes
    truth = 0.05 * np.eye(3) + (1 + y[:, None, None]) * projectors(np.cos(x), np.sin(x), 0)
    noise = np.random.default_rng(0).normal(scale=0.3, size=truth.shape)
    root = np.linalg.cholesky(truth)
    data = space.function(manifold.metric.exp(root @ (noise + noise.mT) @ root.mT / 2, truth))
    u = gfe.minimize(Smoothing(data, length=0.07), data).u
    before, after = (
        np.sqrt(manifold.metric.squared_dist(f.values, truth).mean()) for f in (data, u)
    )
    return before, after, u
