"""The control of the penalties from round to round.

The springs start about as soft as the softest mode of the body. The edge of a contact zone then
moves by many nodes in one Newton step, where stiff springs would move it by one. They stiffen for
as long as the violation falls slowly, and no further. See docs/theory.md#constraints.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.round import STRONGEST, Round
from gfe_geom.solvers.progress import Solution
from gfe_geom.solvers.scaling import Scaling

FAST = 0.02  # a round should leave this share of the violation, or else the springs stiffen
GROWTH = 10  # more would move the edge of the contact zone by more than a step or two can follow
GROWTH_IF_BLOCKED = 100  # where an obstacle is about to give way

_GROWTH_IF_SETTLED = 100  # where the edge of the contact zone has come to rest
_NEGLIGIBLE = 0.01  # of the greatest violation: a set that does not hold the solve up
_STALLED = 0.7  # a round that leaves more of the violation has gained nothing
_PATIENCE = 3  # such rounds in a row, at the greatest strength


class PenaltyControl:
    """Decides by how much the springs of each of so many `sets` of constraints stiffen.

    Attributes
    ----------
    violations : array, ``(sets,)``
        The greatest of each set after the last round, in the units of `tol`. Infinite at first.
    stalled_rounds : int
        The rounds in a row that have gained nothing, although no spring can stiffen any more.
    """

    def __init__(self, sets: int) -> None:
        self.violations = np.full(sets, np.inf)
        self.stalled_rounds = 0

    @property
    def has_given_up(self) -> bool:
        """Whether the violation has stalled for so long that no further round would lower it."""
        return self.stalled_rounds >= _PATIENCE

    def record(
        self, problem: Round, solution: Solution, scaling: Scaling, violations: Array, tol: float
    ) -> Array:
        """Record the `violations` ``(sets,)`` that a round has left in its `solution`.

        `scaling` is that of the problem without constraints. Returns the factor of each set's
        strength for the next round, ``(sets,)``.
        """
        is_strongest = _is_strongest(problem, solution, scaling)
        negligible = _NEGLIGIBLE * violations.max()
        has_stalled = violations.max() > _STALLED * self.violations.max()
        is_hopeless = has_stalled and (is_strongest | (violations < negligible)).all()
        self.stalled_rounds = self.stalled_rounds + 1 if is_hopeless else 0
        rates = np.where(np.isinf(self.violations), 1, violations / self.violations)
        self.violations = violations

        is_slow = (violations > min(tol, negligible)) & (rates > FAST)
        may_leap = _has_settled(problem, solution) & (rates > GROWTH * FAST)
        # A tube is blocked while it still slides, and needs the softest springs that hold.
        is_tube = problem.augmentation.constraints.has_dependent_rows
        if_blocked = GROWTH if is_tube else GROWTH_IF_BLOCKED
        return np.select(
            [is_strongest, problem.is_blocked, is_slow & may_leap, is_slow],
            [1, if_blocked, _GROWTH_IF_SETTLED, GROWTH],
            default=1,
        )


def _is_strongest(problem: Round, solution: Solution, scaling: Scaling) -> Array:
    """Return the mask ``(sets,)`` of the sets whose springs may stiffen no more."""
    springs = problem.augmentation.springs(solution.point)
    rows = springs.rows
    # A global row keeps its first norm, so its true strength changes with its gradient.
    true_strengths = rows.largest_of_sets(springs.roots * rows.norms(scaling.stiffness)) ** 2
    strengths = problem.augmentation.multipliers.strengths
    return (true_strengths >= STRONGEST / 2) | (strengths >= STRONGEST**2)


def _has_settled(problem: Round, solution: Solution) -> bool:
    """Tell whether a round has taken one step at most, and has kept its active rows."""
    springs = problem.augmentation.springs(solution.point)
    active = springs.rows.keys[springs.is_active]
    has_changed = not np.array_equal(active, problem.active_at_start)
    return len(solution.history) <= 2 and not problem.unknowns.any(has_changed)
