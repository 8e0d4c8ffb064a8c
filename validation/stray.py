"""The problems of docs/validation.md with a stray field. The material is permalloy."""

import numpy as np
import skfem
from geomstats.geometry.hypersphere import Hypersphere
from scipy.constants import mu_0
from scipy.interpolate import CubicSpline

import gfe_geom as gfe

SATURATION, EXCHANGE = 8e5, 1.3e-11
SHAPE = mu_0 * SATURATION**2 / 2  # Kₘ
LENGTH = np.sqrt(EXCHANGE / SHAPE)  # the exchange length l
REMANENCE = (0.9627, 0.0756)
CROSSING, CROSSING_ENERGY = 8.47, 0.3027
CUBE_ENERGIES = {"flower": (0.2792, 0.0177, 0.0056), "vortex": (0.0780, 0.1724, 0.0521)}
# Problem 4, from the µMAG submission of Martinez and others, as Finmag's examples hold it.
REVERSAL_TIME = 138.25  # ps
REVERSAL_MEANS = np.transpose(  # at 100, 200, ... ps
    [
        [0.521, -0.819, -0.745, -0.777, -0.918, -0.912, -0.946, -0.961, -0.930, -0.984],
        [0.667, -0.070, -0.006, 0.410, -0.226, 0.314, 0.200, -0.162, 0.336, 0.130],
        [-0.085, -0.153, 0.070, -0.030, 0.048, -0.069, 0.055, -0.014, -0.036, 0.044],
    ]
)


def permalloy(**options):
    material = {"exchange": EXCHANGE, "saturation_magnetization": SATURATION, "stray_field": True}
    return gfe.models.Micromagnetics(**material | options)


def box(sides, cells, kind=None):
    """A mesh round the origin, of triangles or tetrahedra by default."""
    lines = [side * np.linspace(-0.5, 0.5, n + 1) for side, n in zip(sides, cells, strict=False)]
    return (kind or (skfem.MeshTri if len(cells) == 2 else skfem.MeshTet)).init_tensor(*lines)


def space_on(mesh, order=1, rule="nonconforming"):
    return gfe.GFESpace.lagrange(mesh, Hypersphere(2), order, rule)


def along(space, direction):
    """The unit vectors along three numbers or arrays, or along a function of x that gives them."""
    parts = direction(space.nodes) if callable(direction) else direction
    vectors = np.column_stack(np.broadcast_arrays(*parts, space.nodes[0])[:3])
    return space.function(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def factors(magnet, space, volume):
    """The demagnetising factors: the energies of the three uniform states, over Kₘ V."""
    return np.array([magnet(along(space, axis)) for axis in np.eye(3)]) / (SHAPE * volume)


def prism_factors(sides, cells):
    """Of a body, or with two numbers of cells, of a film."""
    magnet = permalloy(thickness=sides[2] if len(cells) == 2 else None)
    return factors(magnet, space_on(box(sides, cells)), np.prod(sides))


def aharoni(sides):
    """The demagnetising factors of a prism, by A. Aharoni, J. Appl. Phys. 83 (1998), 3432."""

    def factor(a, b, c):
        r, ab, bc, ac = np.sqrt(a * a + b * b + c * c), *np.hypot([a, b, a], [b, c, c])
        logs = (
            (b * b - c * c) / (2 * b * c) * np.log((r - a) / (r + a))
            + (a * a - c * c) / (2 * a * c) * np.log((r - b) / (r + b))
            + b / (2 * c) * np.log((ab + a) / (ab - a))
            + a / (2 * c) * np.log((ab + b) / (ab - b))
            + c / (2 * a) * np.log((bc - b) / (bc + b))
            + c / (2 * b) * np.log((ac - a) / (ac + a))
        )
        powers = a**3 + b**3 - 2 * c**3 + (a * a + b * b - 2 * c * c) * r - ab**3 - bc**3 - ac**3
        rest = 2 * np.arctan(a * b / (c * r)) + c * (ac + bc) / (a * b)
        return (logs + rest + powers / (3 * a * b * c)) / np.pi

    return np.array([factor(*np.roll(sides, 2 - axis) / max(sides)) for axis in range(3)])


def ball(refinements, radius=1e-8):
    return skfem.MeshTet.init_ball(refinements).scaled([radius] * 3)


def volume_of(mesh):
    return skfem.Basis(mesh, mesh.elem()).dx.sum()


def sphere_factors(refinements):
    mesh = ball(refinements)
    return factors(permalloy(), space_on(mesh), volume_of(mesh))


def problem_2(cells):
    """The remanence (mₓ, mᵧ) of a film of 5d × d × 0.1d with d = 30 l, on 5 cells × cells."""
    d = 30 * LENGTH
    magnet, space = permalloy(thickness=0.1 * d), space_on(box([5 * d, d], [5 * cells, cells]))
    return magnet.mean(gfe.minimize(magnet, along(space, [1, 0.1, 0])).u)[:2]


def problem_3(cells, side=CROSSING):
    """Stray, exchange and anisotropy energy over Kₘ V, of both states of a cube of `side` l."""
    side *= LENGTH
    magnet, space = permalloy(anisotropy=0.1 * SHAPE), space_on(box([side] * 3, [cells] * 3))
    states = {
        # Near the crossing the flower is a saddle, from which minimize goes on to a twisted one.
        "flower": gfe.solve(magnet.variation(), along(space, [0, 0, 1])).u,
        "vortex": gfe.minimize(magnet, along(space, lambda x: [0.1 * side, -x[2], x[1]])).u,
    }
    found = {}
    for name, m in states.items():
        energies = magnet.energies(m)
        parts = [energies[term] for term in ("stray", "exchange", "anisotropy")]
        found[name] = np.array(parts) / (SHAPE * side**3)
    return found


def crossing(cells, sides=(8.2, 8.5)):
    """The side in l at which flower and vortex have the same energy, and that energy."""
    flower, vortex = np.array([[*map(sum, problem_3(cells, s).values())] for s in sides]).T
    share = (vortex[0] - flower[0]) / (np.diff(flower) - np.diff(vortex))[0]
    return sides[0] + share * (sides[1] - sides[0]), flower[0] + share * (flower[1] - flower[0])


def problem_4_start(cells=(100, 25)):
    """The magnet in the first field of standard problem 4, and its S state."""
    space = space_on(box([500e-9, 125e-9], cells))
    film = {"thickness": 3e-9, "gyromagnetic_ratio": 2.211e5}
    start = gfe.minimize(permalloy(**film), along(space, [1, 0.25, 0.1])).u
    return permalloy(**film, applied_field=np.array([-24.6e-3, 4.3e-3, 0]) / mu_0), start


def problem_4(magnet, start, picoseconds=1000, accuracy=1e-4):
    """The mean of m, every 10 ps."""
    times = 1e-12 * np.arange(0, picoseconds + 1, 10)
    motion = magnet.landau_lifshitz_gilbert(damping=0.02)
    return np.array([magnet.mean(m) for m in gfe.evolve(motion, start, times, accuracy=accuracy)])


def reversal(means):
    """When mₓ first vanishes, in ps, and the largest distance from the published means."""
    crossing = CubicSpline(10 * np.arange(len(means)), means[:, 0]).roots(extrapolate=False)[0]
    found = means[10::10]
    return crossing, np.abs(found - REVERSAL_MEANS[: len(found)]).max()
