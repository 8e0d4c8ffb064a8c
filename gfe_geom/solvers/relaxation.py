"""A correction of the flat factors of a product after a step.

A step moves the points of a rod or shell along straight lines, while its frames turn. The false
strain is of second order, but in a slender body its stress swamps the energy and the next Jacobian.
Solving for the flat factors, with the curved ones held, removes it.
"""

from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.direct import Factorisation
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.solvers.gauge import stiffness
from gfe_geom.solvers.problem import Point, Problem

_MOST_STEPS = 6


def relaxed(problem: Problem, linear: LinearSolver, u: Point) -> Point:
    """`u` with its flat factors moved towards their own solution, if that halves the residual."""
    unknowns = problem.unknowns
    if not linear.direct or len(unknowns.blocks) == 1:
        return u
    free, curved = unknowns.free, unknowns.scales(u).curved
    flat = free & ~curved
    if not (unknowns.any(flat) and unknowns.any(free & curved)):
        return u
    with suppress(RuntimeError, *REJECTED), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            _, vector, jacobian = problem.linearise(u)
            sizes = stiffness(unknowns, jacobian.sparse)
            inverse = Factorisation(jacobian.sparse, flat, sizes).general()
            moved = unknowns.move(u, -inverse(vector))
            before, after = (each / np.sqrt(sizes) for each in (vector, problem.vector(moved)))
            if not unknowns.norm(after) <= unknowns.norm(before) / 2:
                break
            u = moved
            if unknowns.norm(after * flat) <= unknowns.norm(after) / 2:
                break
    return u
