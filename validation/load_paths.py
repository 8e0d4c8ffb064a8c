"""The problems of docs/validation.md that have limit points or bifurcations."""

from itertools import islice, takewhile

import autograd.numpy as anp
import numpy as np
from geomstats.geometry.euclidean import Euclidean
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import gfe_geom as gfe
from validation.problems import line, rod, tip

_ROOT = brentq(lambda z: z * np.tanh(z) - 1, 1, 2, xtol=1e-14)
BRATU = 8 * (_ROOT**2 - 1)


def first_limit(path):
    return next(point.load for point in path if point.kind == "limit")


def arch(cells):
    """The path of the arch of 215°, hinged at one end and clamped at the other."""
    half = np.radians(215) / 2

    def circle(x):
        return [100 * np.sin(half * x[0]), 100 * np.cos(half * x[0]), 0 * x[0]]

    model = rod(line(cells, 1, -1), 1e8, 1e8, 1e6, 1e6, centerline=circle)
    plane = gfe.Symmetry(np.arange(len(model.reference.values)), [0, 0, 1])
    fixed = [plane, "tip", gfe.Dirichlet("root", factor=0)]
    crown = gfe.Energy(lambda u, w: u.factors[0][1], on=[0.0])
    return gfe.follow_path(lambda load: model + load * crown, model.reference, fixed, step=100)


def arch_limit(cells):
    return first_limit(arch(cells))


def column(cells, bending=(1, 30), **options):
    """The path of a clamped column of unit length under a dead force along it."""
    model = rod(line(cells), 1e7, 1e7, bending, 1)

    def problem(load):
        return model + model.force([0, 0, -load], on="tip")

    return gfe.follow_path(problem, model.reference, "root", step=0.5, **options)


def elastica(cells, bending=(1, 30), end=15):
    path = islice(column(cells, bending, switch=True), 300)
    return list(takewhile(lambda point: point.load < end, path))


def elastica_errors(points):
    """How far the tip is from Euler's at each point beyond the bifurcation."""
    errors = []
    for point in points[[point.kind for point in points].index("bifurcation") + 1 :]:
        root = np.sqrt(point.load)
        m = brentq(lambda m, root=root: ellipk(m) - root, 0, 1 - 1e-12, xtol=1e-14)
        x, y, z = tip(point.u)
        errors.append(np.hypot(np.hypot(x, y) - 2 * m**0.5 / root, z - 2 * ellipe(m) / root + 1))
    return np.array(errors)


def bratu(cells, size=1.0, force=1.0):
    """The path of −u″ = λ eᵘ, with u in units of 1 / `size` and λ in units of 1 / `force`."""
    zero = gfe.GFESpace.lagrange(line(cells), Euclidean(1), 2).interpolate(lambda x: 0 * x.T)
    source = gfe.Energy(lambda u, w: anp.exp(u[0] / size))

    def problem(load):
        return gfe.models.Harmonic() / size**2 - load / force * source

    return gfe.follow_path(problem, zero, "boundary", step=0.5 * force)


def bratu_limit(cells):
    return first_limit(bratu(cells))
