"""The initial values of Lagrange multipliers, for the schemes with fixed steps.

No equation at one time determines them. A midpoint rule finds them halfway through each step, so an
error in their start alternates in sign for ever. Two short steps show what the start should be.
"""

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.solvers.time.fixed_steps import FixedSteps

_SHORT = 0.01  # of a step: a shorter one would amplify the rounding errors of the constraints
# A start is wrong if it errs by this many times the change in a short step, and by this share of
# its values. A smaller error is like that of the steps, and a restart must keep it.
_CLEAR_ERROR = 10
_LEAST_ERROR = 1e-6


def multiplier_correction(trial: FixedSteps, multipliers: Array, length: float) -> Array | None:
    """Return the steps ``(n, dim)`` that put the multipliers of a start right, if they are wrong.

    Parameters
    ----------
    trial : FixedSteps
        A scheme at that start, which is used up.
    multipliers : mask, ``(n, dim)``
        They are flat.
    length : float
        That of the run's first step.
    """
    unknowns = trial.unknowns
    time = trial.time
    start = trial.point
    trial.has_warned = True
    ends = []
    try:
        for goal in time + _SHORT * length * np.array([1, 2]):
            while trial.time < goal:
                trial.advance(float(goal))
            ends.append(multipliers * unknowns.log(start, trial.point))
    except (ConvergenceError, *REJECTED):  # the run will meet that too, and report it
        return None
    first_midpoint = ends[0] / 2
    second_midpoint = (ends[0] + ends[1]) / 2
    change = second_midpoint - first_midpoint
    correction = first_midpoint - change / 2
    scaling = Scaling(unknowns, start)
    least = np.maximum(_CLEAR_ERROR * scaling.sizes(change), _LEAST_ERROR * scaling.magnitudes)
    is_wrong = scaling.sizes(correction) > least
    return correction * is_wrong if is_wrong.any() else None
