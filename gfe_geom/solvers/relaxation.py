"""A correction of the flat factors of a product after a step.

A step moves the points of a rod or shell along straight lines, while its frames turn. The false
strain is of second order, but in a slender body its stress swamps the energy and the next Jacobian.
Solving for the flat factors, with the curved ones held, removes it.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.forms.assembler import Assembly
from gfe_geom.solvers.direct import Factorisation
from gfe_geom.solvers.gauge import Gauge, stiffness
from gfe_geom.solvers.linear import LinearSolver
from gfe_geom.spaces.function import GFEFunction

System = Callable[[GFEFunction, int, bool], Assembly]  # of u, the order, and whether a surrogate
_MOST_STEPS = 6


def relaxed(system: System, linear: LinearSolver, u: GFEFunction) -> GFEFunction:
    """`u` with its flat factors moved towards their own solution, if that halves the residual."""
    if not linear.direct or len(u.space._factors) == 1:
        return u
    free, curved = linear.free, Gauge(u).curved
    flat = free & ~curved
    if not (flat.any() and (free & curved).any()):
        return u
    with suppress(RuntimeError, *REJECTED), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            assembly = system(u, 2, False)
            sizes = stiffness(u, assembly.matrix)
            inverse = Factorisation(assembly.matrix, flat, sizes).general()
            moved = u._moved(-inverse(assembly.vector))
            before, after = (
                vector * free / np.sqrt(sizes)
                for vector in (assembly.vector, system(moved, 1, False).vector)
            )
            if not np.linalg.norm(after) <= np.linalg.norm(before) / 2:
                break
            u = moved
            if np.linalg.norm(after[flat]) <= np.linalg.norm(after) / 2:
                break
    return u
