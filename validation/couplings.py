"""The problems of docs/validation.md that have a form between two regions."""

import autograd.numpy as anp
import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.constants import mu_0
from scipy.optimize import brentq

import gfe_geom as gfe

SPRING = gfe.Energy(lambda u, w: w.squared_distance(w.other) / 2)
# A pinned column on a spring c buckles at P = k² EI, where kL tan kL = c L / EI.
COLUMN_LOAD = brentq(lambda z: z * np.tan(z) - 1, 0.1, 1.5, xtol=1e-14) ** 2
COUPLING, SATURATION, THICKNESS = 1e-3, 8e5, 2e-9
SATURATION_FIELD = 2 * COUPLING / (mu_0 * SATURATION * THICKNESS)


def side_by_side(first, second):
    """One mesh of two that share no vertex, with the subdomains "first" and "second"."""
    cells = np.hstack([first.t, second.t + first.nvertices])
    mesh = type(first)(np.hstack([first.p, second.p]), cells)
    indices = np.split(np.arange(mesh.nelements), [first.nelements])
    return mesh.with_subdomains(dict(zip(("first", "second"), indices, strict=True)))


def blocks(lower, upper, kind=skfem.MeshTri):
    """Two unit squares, a quarter apart, with the boundaries "base", "lower", "upper" and "top"."""
    meshes = [
        kind.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 1, cells + 1) + y)
        for cells, y in ((lower, 0), (upper, 1.25))
    ]
    heights = {"base": 0, "lower": 1, "upper": 1.25, "top": 2.25}
    tests = {name: lambda x, y=y: np.isclose(x[1], y) for name, y in heights.items()}
    return side_by_side(*meshes).with_boundaries(tests)


def layers(first, second, side=1.0, kind=skfem.MeshTri):
    """Two squares in space, one a tenth of their `side` above the other."""
    meshes = []
    for cells, height in (first, 0), (second, side / 10):
        flat = kind.init_tensor(*[np.linspace(0, side, cells + 1)] * 2)
        meshes.append(kind(np.vstack([flat.p, np.full(flat.nvertices, height)]), flat.t))
    return side_by_side(*meshes)


def springs_in_series():
    """The energy of two blocks and a layer of the stiffness 2 between them, stretched by one."""
    space = gfe.GFESpace.lagrange(blocks(4, 3), Euclidean(1))
    start = space.interpolate(lambda x: 1.0 * (x[1:].T > 1.1))
    energy = gfe.models.Harmonic() + 2 * SPRING.between("lower", "upper")
    return gfe.minimize(energy, start, ["base", "top"]).energy


def interface_error(cells, order):
    """The H¹ error of a harmonic function that jumps across a layer of springs.

    On the two sides of the layer it is cos πx and 2 cos πx, and its flux is π times that jump.
    """

    def exact(x):
        s = np.pi * (x[1] - 1.25)
        along = np.where(x[1] > 1.1, 2 * np.cosh(s) + np.sinh(s), np.exp(np.pi * (x[1] - 1)))
        return (np.cos(np.pi * x[0]) * along)[:, None]

    space = gfe.GFESpace.lagrange(blocks(2 * cells, 3 * cells), Euclidean(1), order)
    energy = gfe.models.Harmonic() + np.pi * SPRING.between("lower", "upper")
    u = gfe.minimize(energy, space.interpolate(exact), ["base", "top"]).u
    return gfe.errors(u, exact).h1


def hinged_column(cells):
    """A unit column on a clamped stub. Return the energy for a load, the rod, and its supports."""
    heights = np.r_[-0.1, 0, np.linspace(0, 1, cells + 1)]
    first = np.r_[0, 2 : cells + 2]
    mesh = skfem.MeshLine1(np.outer([0, 0, 1], heights), np.array([first, first + 1]))
    stiffnesses = {"bending_stiffness": (1, 2), "torsional_stiffness": 1}
    rod = gfe.models.CosseratRod(mesh, axial_stiffness=1e7, shear_stiffness=1e7, **stiffnesses)
    hinge = gfe.Energy(lambda u, w: u.factors[1].squared_distance(w.other.factors[1]) / 2)

    def problem(load):
        return rod + hinge.between(1, 2, by_index=True) + rod.force([0, 0, -load], at=[0, 0, 1])

    return problem, rod, [0, 1, gfe.Tie([1], [2], factor=0)]


def column_load(cells):
    problem, rod, fixed = hinged_column(cells)
    return gfe.buckling_loads(problem, rod.reference, fixed)[0][0]


def bilayer(field, first=4, second=3, rule="geodesic"):
    """Two films of 20 nm that prefer to be antiparallel, in a `field` along x, and a start."""
    magnet = gfe.models.Micromagnetics(
        exchange=1.3e-11,
        saturation_magnetization=SATURATION,
        applied_field=[field, 0, 0],
        thickness=THICKNESS,
        length_unit=1e-9,
    )

    def interlayer(m, w):
        return COUPLING * 1e-18 * anp.sum(m.value * w.other.value, axis=0)

    space = gfe.GFESpace.lagrange(layers(first, second, 20), Hypersphere(2), interpolation=rule)
    start = space.interpolate(lambda x: np.where(x[2:].T > 1, [0.6, 0.8, 0], [0.6, -0.8, 0]))
    return magnet + gfe.Energy(interlayer).between("first", "second"), start


def saturation_field(rule="geodesic"):
    """In A/m, from the mean of m at a lower field, to which it is proportional."""
    field = 2e5
    magnet, start = bilayer(field, rule=rule)
    return field / magnet.mean(gfe.minimize(magnet, start).u)[0]


def rows():
    """Yield the arguments of each row of the table."""
    yield "Two blocks and a layer of springs: energy", springs_in_series(), 0.2, "Springs in series"
    for order in (1, 2, 3):
        coarse, fine = (interface_error(cells, order) for cells in (4, 8))
        found = f"{np.log2(coarse / fine):.2f} ({fine:.1e})"
        yield f"Jump across a layer, order {order}: order in H¹", found, f"{order}", "Theory"
    name = "Column on a rotational spring, 16 cells: buckling load"
    yield name, column_load(16), COLUMN_LOAD, "kL tan kL = 1"
    fields = saturation_field() / 1e3, SATURATION_FIELD / 1e3
    yield "Two layers: saturation field in kA/m", *fields, "2J / (μ₀ Mₛ t)", ".4f"
