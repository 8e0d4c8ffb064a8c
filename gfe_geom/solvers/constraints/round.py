"""One round of the method of multipliers: a problem without constraints, and when to cut it short.

A round is cut short once its remaining error is small beside the violation of the constraints, so
most take one or two steps. It also ends if its springs turn out too soft or too stiff. See
docs/theory.md#constraints.
"""

import copy

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.direct import LEAST_SHIFT
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.constraints.augmented import Augmentation, AugmentedProblem
from gfe_geom.solvers.constraints.prestress import augmented_system
from gfe_geom.solvers.constraints.stack import Rows
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.solvers.problem import LinearSystem, Point, Problem
from gfe_geom.solvers.scaling import Scaling

STRONGEST = 1e6  # times a node's stiffness; a violation that can fall does so quickly long before
NO_SLOPE = 1e8  # units of length: a global row that is violated further has lost its gradient
LEAST_UNIT = 1e-4  # of the greatest spread so far, as a solution may be constant

_ROUGH = 0.5  # a round ends once its error is this share of the violation
# A round is taken back if it multiplies the violation of a global row by the first, and takes it
# beyond the second, in units of length. A closed curve would else shrink to a point.
_RUNAWAY = 1.5
_SLACK = 0.05
# Stiff springs let a body slide along a curved surface only by short steps. They soften again once
# so many iterates of a round have been far from a solution, and much further than the violation.
_CRAWLING_STEPS = 6
_FAR = 1e-3
_SHALLOW = 0.1  # of the greatest error in the round
_DEEP = 0.1  # of the greatest depth in its set: a row that resists
_FAST_DEEPENING = 0.5  # of its depth, in one step
_ROOM: float = 3  # times its depth: a row that can go so much deeper is not about to give way


class Round(AugmentedProblem):
    """The problem of one round from the point `start`, which tells its solver when to stop early.

    Parameters
    ----------
    least_units : array, ``(dim,)``
        The least unit of length of each unknown: `LEAST_UNIT` times its greatest spread so far.
    tol : float
        The tolerance of the whole solve.

    Attributes
    ----------
    active_at_start : int64 array
        The keys of the rows whose springs are attached at `start`.
    warnings : list of str
        The solver's doubts about its result. They concern the user only if no round follows.
    is_cut_short : bool
        Whether `interrupts` has stopped the solver, for one of the reasons below or because the
        error is small beside the violation.
    is_predictor : bool
        Whether the round is to be run again as it is, since it has only taken one step on the old
        contact zone, or has gained rows.
    is_blocked : mask, ``(sets,)``
        The sets whose springs are too soft to keep the next step from passing through them.
    has_run_away : mask, ``(sets,)``
        The global sets whose springs have been too soft to hold at all.
    is_crawling : bool
        Whether the springs are too stiff for the way that is left.
    """

    def __init__(
        self,
        base: Problem,
        augmentation: Augmentation,
        start: Point,
        least_units: Array,
        tol: float,
    ) -> None:
        super().__init__(base, augmentation)
        self.start = start
        self.warnings: list[str] = []
        self.is_cut_short = False
        self.is_predictor = False
        self.is_crawling = False
        self.is_blocked = np.zeros(len(augmentation.constraints.sets), bool)
        self.has_run_away = np.zeros(len(augmentation.constraints.sets), bool)
        self.earlier_scaling = copy.copy(augmentation.scaling)
        self.earlier_scaling.initial_lengths = least_units / LEAST_UNIT
        self._least_units = least_units
        self._tol = tol
        self._iterates = 0
        self._crawling_steps = 0
        self._greatest_error = 0.0
        springs = augmentation.springs(start)
        rows = springs.rows
        self.active_at_start = rows.keys[springs.is_active]
        slack = _SLACK * rows.sensitivities(augmentation.scaling.lengths)
        allowed = np.maximum(_RUNAWAY * np.abs(rows.values), slack)
        self._allowed_global_gaps = rows.largest_of_sets(allowed * rows.is_global)

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def units(self, scaling: Scaling) -> Array:
        """Return the unit of length of each unknown, ``(dim,)``, in which `tol` is measured."""
        return scaling.units(self._least_units)

    def distances(self, point: Point, scaling: Scaling) -> Array:
        """Return the violation of each row, ``(k,)``, in the units of `tol`."""
        springs = self.augmentation.springs(point)
        sensitivities = springs.rows.sensitivities(self.units(scaling))
        violations = np.abs(springs.violations)
        return np.where(violations > 0, np.minimum(violations / sensitivities, NO_SLOPE), 0.0)

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        system = self.base.linearise(point, surrogates)
        return augmented_system(self.augmentation, system, point, is_start=point is self.start)

    def interrupts(self, at: Linearisation) -> bool:
        constraints = self.augmentation.constraints
        may_stiffen = self.augmentation.multipliers.strengths.min() < STRONGEST
        if at.u is self.start:
            self.is_cut_short = may_stiffen and self._record_block(at)
            return self.is_cut_short
        self._iterates += 1
        rows = constraints.rows(at.u)
        violation = self.unknowns.max(self.distances(at.u, at.scaling))
        self.has_run_away = may_stiffen & self._runaway_sets(rows)
        self.is_cut_short = (
            self._is_exact_enough(at, violation)
            or self.has_run_away.any()
            or self._record_block(at)
        )
        self._count_crawling_step(at, rows, violation)
        self.is_crawling = not self.is_cut_short and self._crawling_steps >= _CRAWLING_STEPS
        self.is_cut_short |= self.is_crawling
        if self.augmentation.may_pull:
            forces = self.augmentation.springs(at.u).forces
            pulls = self.unknowns.any(~rows.is_equality & (forces < 0))
            self.is_predictor = pulls or not (self.is_cut_short or at.error <= self._tol)
            self.is_cut_short |= self.is_predictor
        has_gained_rows = constraints.refine(at.u)
        if has_gained_rows and not self.is_cut_short:
            self.is_predictor = True
            self.is_cut_short = True
        return self.is_cut_short

    def _is_exact_enough(self, at: Linearisation, violation: float) -> bool:
        """Tell whether the error of `at` is small beside a `violation` that needs another round."""
        # The step of a shifted matrix says nothing of the way that is left.
        if at.shift > max(at.linear.least_shift, LEAST_SHIFT):
            return False
        return violation > self._tol and at.error <= _ROUGH * min(violation, _SLACK)

    def _runaway_sets(self, rows: Rows) -> Array:
        """Return the mask ``(sets,)`` of the global sets whose violation has run away."""
        gaps = rows.largest_of_sets(np.abs(rows.values) * rows.is_global)
        return (self._allowed_global_gaps > 0) & (gaps > self._allowed_global_gaps)

    def _count_crawling_step(self, at: Linearisation, rows: Rows, violation: float) -> None:
        """Count the iterate `at` if it is far from a solution, yet hardly violates a row."""
        self._greatest_error = max(self._greatest_error, min(at.error, 1))
        # Under softer springs, a contact of dependent rows would slide off those with multipliers.
        if self.unknowns.any(rows.is_global) or self.augmentation.constraints.has_dependent_rows:
            return
        if at.error > _FAR and 0 < violation < _SHALLOW * self._greatest_error:
            self._crawling_steps += 1

    def _record_block(self, at: Linearisation) -> bool:
        """Set `is_blocked` if the next step is limited, and goes deeper into rows that resist.

        Returns whether it is.
        """
        springs = self.augmentation.springs(at.u)
        rows = springs.rows
        is_violated = self.augmentation.stiff_rows(springs) & (rows.is_equality | (rows.values < 0))
        depths = np.abs(rows.values) * is_violated * springs.roots
        is_deep = depths > _DEEP * rows.largest_of_sets(depths)[rows.sets]
        deepening = rows.change(at.step) * np.sign(rows.values)
        deepens = is_deep & (deepening > _FAST_DEEPENING * np.abs(rows.values))
        room = _ROOM
        if self._iterates > _CRAWLING_STEPS and not self.unknowns.any(deepens):
            # Short steps may have crept so far in that no room is left for a fast one.
            deepens = is_deep & ~rows.is_equality & (deepening > 0)
            room = _FAST_DEEPENING
        sets = rows.largest_of_sets(1.0 * deepens) > 0
        try:
            is_limited = sets.any() and self.reach(at.u, at.step) < 1
            if is_limited and not self.unknowns.any(deepens & rows.is_equality):
                # A long step is limited however stiff the springs are, so try going straight in.
                inwards = -rows.force(springs.forces * deepens) / at.stiffness
                growth = np.abs(rows.change(inwards)[deepens]) * springs.roots[deepens]
                inwards *= room * self.unknowns.max(depths[deepens]) / self.unknowns.max(growth)
                is_limited = self.reach(at.u, inwards) < 1
        except REJECTED:
            is_limited = False
        if is_limited:
            self.is_blocked = sets
        return bool(is_limited)
