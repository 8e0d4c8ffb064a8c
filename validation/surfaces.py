"""The problems of docs/validation.md that live on closed surfaces."""

import numpy as np
import skfem
from geomstats.geometry.hypersphere import Hypersphere
from scipy.spatial import ConvexHull

import gfe_geom as gfe

AXES = (1.0, 0.8, 1.5)


def unit(x):
    return x / np.linalg.norm(x, axis=0)


def ellipsoid(refinements, order=2, axes=AXES):
    """8 · 4^refinements triangles of this order, with their nodes on the ellipsoid."""
    points = np.hstack([np.eye(3), -np.eye(3)])
    mesh = skfem.MeshTri(points, ConvexHull(points.T).simplices.T.copy())
    for _ in range(refinements):
        mesh = mesh.refined()
        mesh = skfem.MeshTri(unit(mesh.p), mesh.t)
    nodes = mesh.p if order == 1 else np.hstack([mesh.p, mesh.p[:, mesh.facets].mean(axis=1)])
    kind = skfem.MeshTri1 if order == 1 else skfem.MeshTri2
    return kind(unit(nodes) * np.array(axes)[:, None], mesh.t)


def conformal_map(refinements, order):
    """The harmonic map of degree one from the ellipsoid to S². It is conformal, of energy 4π.

    Such maps differ by Möbius transformations. Holding the ends of the three axes picks the one
    with the symmetries of the ellipsoid.
    """
    space = gfe.GFESpace.lagrange(ellipsoid(refinements, order), Hypersphere(2), order)
    start = space.interpolate(lambda x: unit(x).T)
    ends = np.flatnonzero(np.count_nonzero(space.nodes, axis=0) == 1)
    return gfe.minimize(gfe.models.Harmonic(), start, ends)
