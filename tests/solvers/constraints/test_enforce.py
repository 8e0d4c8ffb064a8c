"""The rounds of the method of multipliers, as the solver that runs them sees them."""

import pytest
from geomstats.geometry.euclidean import Euclidean
from support import interval

import gfe_geom as gfe
from gfe_geom.solvers.newton import Newton


def test_only_the_warnings_of_the_last_round_reach_the_user(monkeypatch):
    rounds = []
    run = Newton.run

    def doubtful_run(newton, start):
        rounds.append(f"round {len(rounds)}")
        newton.problem.warn(rounds[-1])
        return run(newton, start)

    monkeypatch.setattr(Newton, "run", doubtful_run)
    start = gfe.GFESpace.lagrange(interval(4), Euclidean(1)).interpolate([0])
    area = gfe.Constraint(gfe.Energy(lambda u, w: u[0]), 1)
    with pytest.warns(UserWarning, match="round") as caught:
        gfe.solve(gfe.models.Harmonic().variation(), start, ["boundary", area])
    assert len(rounds) > 1
    assert [str(each.message) for each in caught] == rounds[-1:]
