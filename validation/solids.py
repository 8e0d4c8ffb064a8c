"""The problems of docs/validation.md for the Cosserat solid."""

import numpy as np
import skfem

import gfe_geom as gfe

STRESS = 1e-6  # small, since the closed form is that of the linear theory


def layer_theory(x, length, couple):
    """The slide and the turn at `x`, over τ / μ, for μ = 1 and the plates x = ±1/2."""
    k = np.sqrt(couple / (1 + couple)) / length
    slide = (
        x + 0.5 - couple / (1 + couple) * (np.sinh(k * x) + np.sinh(k / 2)) / (k * np.cosh(k / 2))
    )
    return slide, (1 - np.cosh(k * x) / np.cosh(k / 2)) / 2


def sheared_layer(cells, length, couple, dimension=1):
    """The points x of the layer's vertices, and its slide and turn there, as in `layer_theory`.

    Points may move only along y, so that a column of cells stands for the whole layer.
    """
    x = np.linspace(-0.5, 0.5, cells + 1)
    kind = (skfem.MeshLine1, skfem.MeshQuad, skfem.MeshHex)[dimension - 1]
    mesh = kind.init_tensor(x, *[np.array([0, 0.1])] * (dimension - 1)).with_boundaries(
        {"low": lambda x: x[0] == -0.5, "high": lambda x: x[0] == 0.5}
    )
    solid = gfe.models.CosseratSolid(
        mesh, youngs_modulus=2.6, poisson_ratio=0.3, length_scale=length, couple_modulus=couple
    )
    every = np.arange(len(solid.reference.values))
    fixed = [
        "low",
        gfe.Dirichlet("high", factor=1),
        gfe.Dirichlet(every, factor=0, component=[0, 2]),
    ]
    u = gfe.minimize(solid + solid.force([0, STRESS, 0], on="high"), solid.reference, fixed).u
    values = u(np.outer(np.eye(dimension)[0], x)) / STRESS
    return x, values[:, 1], values[:, 6]


def layer_errors(cells, length, couple, dimension=1):
    """The greatest errors of the slide and the turn, as shares of their greatest values."""
    x, *found = sheared_layer(cells, length, couple, dimension)
    pairs = zip(found, layer_theory(x, length, couple), strict=True)
    return np.array([np.abs(ours - true).max() / true.max() for ours, true in pairs])
