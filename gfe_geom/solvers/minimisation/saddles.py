"""Leave a saddle of the energy, along a direction of negative curvature or along a zero mode.

See docs/theory.md#saddles.
"""

import numpy as np

from gfe_geom.solvers.eigen.negative_curvature import negative_mode
from gfe_geom.solvers.minimisation.iterates import (
    Iterates,
    energy_scale,
    measured_rounding,
    predicted_gain,
)
from gfe_geom.solvers.minimisation.trials import Trials
from gfe_geom.solvers.minimisation.zero_modes import UNFINISHED, ZeroModes
from gfe_geom.solvers.problem import Point

_FIRST_STEP = 0.5  # in units of length: half a radian leaves even a flat saddle well behind
_SHRINK = 3  # from one trial step to the next
_MOST_STEPS = 40  # by then a step is lost in the rounding of the values
_SUFFICIENT_FALL = 0.1  # of what the negative curvature promises


@np.errstate(all="ignore")
def point_below_saddle(trials: Trials) -> Point | None:
    """Return a point of clearly lower energy if the current iterate is a saddle, and else None.

    The energy has the last word. Along the zero mode of a symmetry it does not fall, whatever sign
    rounding has given the eigenvalue.
    """
    at = trials.iterates.model
    mode = negative_mode(at)
    if mode is None:
        return None
    scaling = at.scaling
    step = _FIRST_STEP * mode / scaling.error(mode, scaling.units())
    # A fall below this could come from rounding, or from finishing the descent.
    bound = scaling.noise * energy_scale(at, scaling.lengths)
    insignificant = measured_rounding(trials.problem, at, bound)
    insignificant += UNFINISHED * predicted_gain(at)
    promise = -at.unknowns.dot(step, at.jacobian @ step) / 2
    for _ in range(_MOST_STEPS):
        if not promise > 2 * insignificant:
            break
        for signed_step in (step, -step):
            trials.forget_rejections()
            u = trials.corrected_exp(at.u, signed_step)
            if at.energy - trials.energy(u) > max(_SUFFICIENT_FALL * promise, insignificant):
                return u
        step = step / _SHRINK
        promise /= _SHRINK**2
    return None


def point_below_degenerate(iterates: Iterates, start: Point) -> Point | None:
    """Return a lower point along a zero mode of the last of `iterates`, or None if there is none.

    The values at their `start` give a unit to a flat factor that has ended at zero.
    """
    at = iterates.model
    units = at.scaling.units(at.scaling.magnitudes, at.unknowns.scales(start).magnitudes)
    is_linear = len(iterates.history) > 1 and not iterates.converges_fast
    error = at.scaling.error(at.step, units) if is_linear else 0.0
    return ZeroModes(iterates.problem, at, units, error).point_below()
