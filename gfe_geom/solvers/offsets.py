"""The detection of a constant that a form adds to a flat factor, and to which it is then rounded.

Solvers take the rounding errors of a residual to be relative to the values. But a displacement u
may enter as I + ∇u, or as a strain minus a thermal one. If u is tiny or zero, as in a heated body
that is clamped, its residual then keeps errors which no iteration lowers. The size of the values
that would have those errors is the factor's *offset*, and `Scaling` counts it as their magnitude.

See docs/theory.md#the-stopping-rule.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem, Point, Problem, Unknowns
from gfe_geom.solvers.scaling import Scaling, nodal_stiffness

# The lengths of the trial steps, in units of the Jacobi step.
_TINY_STEP = 1e-6
_SHORT_STEP = 1e2
_LONG_STEP = 1e4
_LINEAR = 1e-2  # the share by which a change may miss its linear prediction
_SAME_SIZE = 10  # two samples of rounding errors seldom differ by a larger factor
_AT_REST = 1e-10  # of the offset: rounding errors alone do not move a factor further


class _Response:
    """The response of one `piece` of the residual to a random step of that same piece.

    All forces are measured by the longest Jacobi step that they cause.
    """

    def __init__(
        self, problem: Problem, u: Point, system: LinearSystem, stiffness: Array, piece: slice
    ) -> None:
        self._problem = problem
        self._u = u
        self._system = system
        unknowns = problem.unknowns
        is_own = np.zeros(unknowns.free.shape, bool)
        is_own[:, piece] = unknowns.free[:, piece]
        self._compliance = is_own / stiffness
        self.jacobi_step = self._length(system.residual)
        self._step = self.jacobi_step * unknowns.probe * is_own

    def _length(self, force: Array) -> float:
        return self._problem.unknowns.max(np.abs(force) * self._compliance)

    def _change(self, factor: float) -> Array:
        """Return the change of the residual over this multiple of the random step."""
        moved = self._problem.unknowns.exp(self._u, factor * self._step)
        return self._problem.residual_in_frames_of(self._u, moved) - self._system.residual

    def _is_linear(self, change: Array, factor: float) -> bool:
        """Tell whether the Jacobian explains the `change` over this multiple of the step."""
        expected = self._system.jacobian @ (factor * self._step)
        return self._length(change - expected) <= _LINEAR * self._length(expected)

    def rounding(self) -> float:
        """Return the size of the residual's rounding errors, or zero unless they show.

        They differ from every true nonlinearity. The Jacobian holds over a long step, but nowhere
        over a tiny one. And second differences do not grow with the step.
        """
        if self._is_linear(self._change(_TINY_STEP), _TINY_STEP):  # it is smooth
            return 0.0
        long = self._change(_LONG_STEP)
        if not self._is_linear(long, _LONG_STEP):  # it saturates, or curves
            return 0.0
        short = self._change(_SHORT_STEP)
        elsewhere = self._change(_SHORT_STEP + _TINY_STEP) - short
        if self._is_linear(elsewhere, _TINY_STEP):  # it jumps only at u
            return 0.0
        of_short = self._length(short + self._change(-_SHORT_STEP))
        of_long = self._length(long + self._change(-_LONG_STEP))
        return max(of_short, of_long) if of_long <= _SAME_SIZE * of_short else 0.0


def find_offsets(problem: Problem, u: Point, system: LinearSystem) -> bool:
    """Raise the `Unknowns.offsets` to what the `system` at `u` shows. Return whether any has grown.

    They show only where the residual is near its rounding errors. Elsewhere the test costs one
    residual for each flat factor.
    """
    unknowns = problem.unknowns
    scaling = Scaling(unknowns, u)
    if scaling.curved.all():
        return False
    stiffness = nodal_stiffness(unknowns, system.jacobian.sparse)
    has_grown = False
    for piece in unknowns.pieces:
        if scaling.curved[piece.start]:
            continue
        known_rounding = scaling.noise * scaling.magnitudes[piece.start]
        response = _Response(problem, u, system, stiffness, piece)
        if not response.jacobi_step > known_rounding:
            continue
        with suppress(*REJECTED), np.errstate(all="ignore"):
            rounding = response.rounding()
            if rounding > _SAME_SIZE * known_rounding:
                unknowns.offsets[piece] = rounding / scaling.noise
                has_grown = True
    return has_grown


def find_offsets_at_rest(
    unknowns: Unknowns, make_problem: Callable[[], Problem], u: Point, *, is_start: bool
) -> bool:
    """Call `find_offsets` if a flat factor is at rest. The problem may be that of the next load.

    Its motion may be all rounding, and steps that are controlled relative to that never get on.
    Any factor may be at rest in the `u` that `is_start`.
    """
    scales = unknowns.scales(u)
    is_at_rest = is_start | (scales.magnitudes <= _AT_REST * unknowns.offsets)
    if unknowns.count and (is_at_rest & ~scales.curved).any():
        with suppress(*REJECTED), np.errstate(all="ignore"):
            problem = make_problem()
            return find_offsets(problem, u, problem.linearise(u))
    return False
