"""The problems of docs/validation.md that compare the nonconforming rule with the others."""

import numpy as np
import skfem
from geomstats.geometry.hypersphere import Hypersphere
from scipy.integrate import dblquad

import gfe_geom as gfe
from validation.surfaces import unit

RULES = ("geodesic", "projection", "nonconforming")


def hedgehog_theory():
    """∫ 1/|x|² over the cube, as six pyramids over its faces."""
    return 3 * dblquad(lambda y, z: 1 / (0.25 + y**2 + z**2), -0.5, 0.5, -0.5, 0.5)[0]


def _harmonic(mesh, order, rule, field):
    space = gfe.GFESpace.lagrange(mesh, Hypersphere(2), order, rule)
    return gfe.minimize(gfe.models.Harmonic(), space.interpolate(field), space.boundary_nodes())


def hedgehog(cells):
    """The minimiser with the boundary values x/|x|. With odd `cells`, no node is at the origin."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(-0.5, 0.5, cells + 1)] * 3)
    return _harmonic(mesh, 1, "nonconforming", lambda x: unit(x).T)


def extrapolated(cells, energies):
    """The value at h = 0 of the polynomial in h through these energies."""
    return np.polynomial.polynomial.polyfit(1 / np.array(cells), energies, len(cells) - 1)[0]


def stereographic(x):
    """A smooth harmonic map from the plane to the sphere."""
    return unit(np.array([2 * x[0], 2 * x[1], 1 - x[0] ** 2 - x[1] ** 2])).T


def smooth_errors(rule, order, cells):
    """The L² and H¹ errors of the minimiser with the boundary values of `stereographic`."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(-0.5, 0.5, cells + 1)] * 2)
    return np.array(gfe.errors(_harmonic(mesh, order, rule, stereographic).u, stereographic)[:2])
