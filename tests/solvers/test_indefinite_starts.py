"""Minimisation from rough data, where the Hessian's diagonal cancels at some nodes."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from skfem import MeshQuad
from support import on_equator, square

import gfe_geom as gfe


def test_a_factorisation_takes_about_as_few_steps_as_multigrid():
    space = gfe.GFESpace.lagrange(square(48, MeshQuad), Hypersphere(1), 1, "nonconforming")
    noise = np.random.default_rng(0).normal(size=space.nodes.shape[1])
    data = space.function(on_equator(9 * space.nodes[0] + noise)[:, :2])
    energy = gfe.models.Smoothing(data, length=0.05)
    direct, multigrid = (
        gfe.minimize(energy, data, linear_solver=name) for name in ("direct", "multigrid")
    )
    assert len(direct.history) <= 2.5 * len(multigrid.history)
    assert direct.energy < 1.02 * multigrid.energy  # there are many local minima
