import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean

import gfe_geom as gfe
from validation.problems import line


def scalar(value):
    return gfe.GFESpace.lagrange(line(1), Euclidean(1)).function([[value]] * 2)


def equation(f):
    return gfe.Residual(lambda u, v, w: f(u[0]) * v[0])


@pytest.mark.parametrize("start", [3.0, 9.0, -200.0])
def test_newton_returns_from_a_residual_that_saturates(start):
    u = gfe.solve(equation(lambda u: anp.arctan(u - 1)), scalar(start)).u
    np.testing.assert_allclose(u.values, 1)


def test_newton_does_not_find_a_root_at_infinity():
    with pytest.raises(gfe.ConvergenceError):
        gfe.solve(equation(lambda u: anp.arctan(u) + 2), scalar(1.0))


@pytest.mark.parametrize("goal", [1.3, 5, 100])
def test_continuation_does_not_jump_a_snap_through(goal):
    """u (u − 1) (u − 2) has its first maximum at 1 − 1 / √3."""

    def problem(load):
        return equation(lambda u: u * (u - 1) * (u - 2) - load)

    with pytest.raises(gfe.ConvergenceError, match="is a limit point") as caught:
        list(gfe.continuation(problem, scalar(0.0), [0, goal]))
    np.testing.assert_allclose(caught.value.u.values, 1 - 3**-0.5, atol=0.02)


@pytest.mark.parametrize("path", [np.square, np.sin, lambda load: max(load - 2, 0) + 1e-3 * load])
def test_continuation_follows_a_path_that_rests_turns_or_kinks(path):
    *_, u = gfe.continuation(lambda load: equation(lambda u: u - path(load)), scalar(0.0), [0, 7])
    np.testing.assert_allclose(u.values, path(7))
