"""dune-gfe's test of its planar Cosserat shell, whose law is not that of `CosseratShell`.

    python -m validation.planar_shell MESH

MESH is dune-grid's doc/grids/gmsh/hybrid-testgrid-2d.msh, since the value is that of this mesh.
"""

import sys

import autograd.numpy as anp
import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

import gfe_geom as gfe

ENERGY = -6.11748397
THICKNESS, LENGTH_SCALE, MU, LAME, LOAD = 0.06, 0.06, 2.7191e4, 4.4364e4, 60


def _squared_symmetric_part(s):
    """Of a 3 × 2 matrix, with a third column of zeros."""
    crossed = anp.einsum("ij...,ji...->...", s[:2], s[:2])
    return (anp.sum(s**2, axis=(0, 1)) + crossed) / 2


def density(u, w):
    position, rotation = u.factors
    stretch = anp.einsum("ki...,kj...->ij...", rotation.value, position.grad)
    bend = anp.einsum("ki...,kj...->ij...", rotation.value, rotation.grad[:, 2])
    area, bulk = (
        stretch[0, 0] * stretch[1, 1] - stretch[0, 1] * stretch[1, 0],
        MU * LAME / (2 * MU + LAME),
    )
    membrane = MU * _squared_symmetric_part(stretch - np.eye(3, 2)[..., None, None])
    membrane = membrane + bulk / 2 * (area - 1) ** 2 * (1 + area**-2)
    bending = MU * _squared_symmetric_part(bend) + bulk * (bend[0, 0] + bend[1, 1]) ** 2
    curvature = MU * LENGTH_SCALE**2 * anp.sum(rotation.grad**2, axis=(0, 1, 2))
    return THICKNESS * (membrane + curvature + THICKNESS**2 / 12 * bending)


def least_energy(parts):
    """The unit square is clamped at x = 0, and loaded on the upper half of the edge x = 1."""
    edges = {"clamp": lambda x: x[0] == 0, "load": lambda x: (x[0] == 1) & (x[1] > 0.5)}
    parts = [part.with_boundaries(edges) for part in parts]
    target = ProductManifold([Euclidean(3), SpecialOrthogonal(3)])
    degrees = [2 if isinstance(part, skfem.MeshTri) else 4 for part in parts]
    space = gfe.GFESpace.lagrange(parts, target, (2, 1), intorder=degrees)
    values = np.tile(np.r_[0, 0, 0, np.eye(3).ravel()], (space.nodes.shape[1], 1))
    values[:, :2] = space.nodes.T
    load = gfe.Energy(lambda u, w: LOAD * u.factors[0][2], on="load")
    return gfe.minimize(gfe.Energy(density) + load, space.function(values), "clamp").energy


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"{least_energy(gfe.read_mesh(sys.argv[1])):.8f}, against dune-gfe's {ENERGY}")
