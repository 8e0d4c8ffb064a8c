"""The methods run on a problem that has no mesh, space or form."""

import numpy as np
import pytest
from scipy.optimize import root
from tqdm import tqdm

from gfe_geom.linear.matrix import BlockMatrix, Pattern
from gfe_geom.linear.operator import Operator
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.problem import Linearised, Problem, Scales, Unknowns
from gfe_geom.solvers.trust_regions import find_minimum

LOADS = np.linspace(-1, 3, 7)[:, None]


class Numbers(Unknowns):
    def move(self, point, steps):
        return point + steps

    def steps(self, point, other):
        return other - point

    def carry(self, point, steps, other):
        return steps

    def scales(self, point):
        return Scales(np.ones(1), np.ones(1), np.zeros(1, bool), 2e-16)

    def lifts(self, point):
        return [None]


class Springs(Problem):
    """Σ (cosh x - load x) + ½ (Σ x)², whose last term couples all and is only applied."""

    unknowns = Numbers(np.ones(LOADS.shape, bool), [slice(0, 1)], 1)

    def energy(self, x):
        return np.sum(np.cosh(x) - LOADS * x) + x.sum() ** 2 / 2

    def vector(self, x):
        return np.sinh(x) - LOADS + x.sum()

    def linearise(self, x, surrogates=False):
        sparse = BlockMatrix(Pattern([[np.arange(len(x))[None]]], len(x)), 1)
        sparse.data[:] = np.cosh(x[:, 0])
        coupling = (lambda steps: np.full(steps.shape, steps.sum()),)
        return Linearised(self.energy(x), self.vector(x), Operator(sparse, coupling))


@pytest.mark.parametrize("method", ["newton", "trust regions"])
def test_a_jacobian_with_a_part_that_is_only_applied(method):
    problem, start = Springs(), 0 * LOADS
    linear = LinearSolver(problem.unknowns, "direct")
    if method == "newton":
        found = Newton(problem, linear, 1e-11, 12).run(start)
    else:
        found = find_minimum(problem, start, linear, 1e-11, 20, None, tqdm(disable=True))
    expected = root(lambda x: problem.vector(x[:, None])[:, 0], start[:, 0], tol=1e-13).x
    np.testing.assert_allclose(found.point[:, 0], expected, atol=1e-10)
